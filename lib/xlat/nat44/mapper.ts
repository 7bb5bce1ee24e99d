// The stateless NAT44 device: draft-tsou-stateless-nat44-01 section 8.
import type { Endpoint } from "../../ip/header.ts";
import { externalAddress, holdsPort, internalAddress, type Nat44Rule, Nat44Table } from "../../map/nat44.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Mapper } from "../mapper.ts";

export interface Nat44Rules {
  readonly mode: "nat44";
  readonly rules: readonly Nat44Rule[];
}

export class Nat44Mapper implements Mapper {
  readonly staysIpv4 = true;
  readonly reassembles = true;
  readonly #table: Nat44Table;

  constructor({ rules }: Nat44Rules) {
    this.#table = new Nat44Table(rules);
  }

  toIpv6(): Outcome {
    return Count.dropForeignProtocol;
  }

  /** Between two subscribers both ends change. In an error, the quoted packet says who they are. */
  toIpv4({ source, destination }: Flow, quoted: Flow | undefined): Outcome {
    const table = this.#table;
    const sender = quoted === undefined ? source : quoted.destination;
    const recipient = quoted === undefined ? destination : quoted.source;
    if (recipient.ipv4 !== destination.ipv4) return Count.dropUnmappedQuote;
    const outward = table.byInternal(sender.ipv4);
    const inward = table.byExternal(recipient.ipv4);
    if (outward === undefined && inward === undefined) return Count.dropUnmappedSource;
    if (lacksPort(outward, sender) || lacksPort(inward, recipient)) return Count.dropUnsupportedProtocol;
    const isGenuine = outward === undefined
      ? table.byExternal(source.ipv4) === undefined && table.byInternal(source.ipv4) === undefined
      : holdsPort(outward, sender.ipv4, sender.port);
    if (!isGenuine) return Count.dropSpoofedSource;

    source.mappedBy = outward ? "rule" : "none";
    destination.mappedBy = inward ? "rule" : "none";
    if (outward) {
      // A router on the inside has no public address, so its errors leave from the subscriber's.
      source.ipv4 = sender.ipv4 = externalAddress(outward, sender.ipv4) | 0;
    }
    if (inward) {
      destination.ipv4 = recipient.ipv4 = internalAddress(inward, recipient.ipv4, recipient.port) | 0;
    }
    return PROCEED;
  }
}

function lacksPort(rule: Nat44Rule | undefined, { port }: Endpoint): boolean {
  return rule !== undefined && rule.mask !== 0 && port < 0;
}
