// draft-tsou-stateless-nat44-01: an internal address is a prefix, the external address's suffix and a PSID.
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { formatIpv4, type Ipv4 } from "../ip/address.ts";
import { formatPrefix, type Ipv4Prefix, parseIpv4Prefix, wordMask } from "../ip/prefix.ts";
import { buildPrefixTable, PrefixTable } from "../ip/prefix_table.ts";
import { formatBinary } from "./bits.ts";
import { PORT_BITS, type PortRange, PORTS, SYSTEM_PORTS } from "./port_set.ts";
import { type Answer, type Fields, type Finding, noAnswer, parseQuery } from "./query.ts";
import { findOverlap } from "./rule_table.ts";
import { splitRule } from "./rule_text.ts";

export interface Nat44Rule {
  readonly internal: Ipv4Prefix;
  readonly external: Ipv4Prefix;
  readonly psidLength: number;
  /** Which of a port's first `psidLength` bits must equal the PSID's. */
  readonly mask: number;
}

/** Reads `INTERNAL,EXTERNAL[,mask=BITS]`. */
export function parseNat44Rule(text: string): Nat44Rule {
  const [internalText, externalText, maskText, extra] = splitRule(text);
  if (externalText === undefined || extra !== undefined) {
    throw invalidInput(
      `${quote(text)} is not INTERNAL,EXTERNAL[,mask=BITS]`,
      "Write a rule such as 10.0.0.0/16,192.0.2.0/24 or 10.0.0.0/16,192.0.2.0/24,mask=00111111.",
    );
  }
  const [internal, external] = [parseIpv4Prefix(internalText), parseIpv4Prefix(externalText)];
  const psidLength = external.length - internal.length;
  if (psidLength < 0 || psidLength > PORT_BITS) {
    throw invalidInput(
      `an internal /${internal.length} and an external /${external.length} give a PSID of ${psidLength} bits`,
      `Put the internal prefix first, and make it 0 to ${PORT_BITS} bits shorter than the external one.`,
    );
  }
  const allOnes = 2 ** psidLength - 1;
  if (maskText === undefined) return { internal, external, psidLength, mask: allOnes };
  const bits = /^mask=(?:0b)?([01]+)$/i.exec(maskText)?.[1];
  if (bits?.length === psidLength) return { internal, external, psidLength, mask: parseInt(bits, 2) };
  throw invalidInput(
    `${quote(maskText)} is not a mask of ${psidLength} binary digits, one for each bit of the PSID`,
    psidLength > 0 ? `Write it like mask=${formatBinary(allOnes >>> 1, psidLength)}.` : "Leave the mask out.",
  );
}

export function formatNat44Rule({ internal, external, psidLength, mask }: Nat44Rule): string {
  const masking = mask === 2 ** psidLength - 1 ? "" : `,mask=${formatBinary(mask, psidLength)}`;
  return `${formatPrefix(internal)},${formatPrefix(external)}${masking}`;
}

/** Section 8.1. */
export function externalAddress({ internal, external, psidLength }: Nat44Rule, address: Ipv4): Ipv4 {
  return (external.address | ((address & ~wordMask(internal.length)) >>> psidLength)) >>> 0;
}

/** Section 8.2. */
export function internalAddress(rule: Nat44Rule, address: Ipv4, port: number): Ipv4 {
  const suffix = address & ~wordMask(rule.external.length);
  return (rule.internal.address | (suffix << rule.psidLength) | maskedPsid(rule, port)) >>> 0;
}

/** Section 6. */
export function holdsPort(rule: Nat44Rule, psid: number, port: number): boolean {
  return maskedPsid(rule, port) === (psid & rule.mask);
}

function maskedPsid({ psidLength, mask }: Nat44Rule, port: number): number {
  return (port >>> (PORT_BITS - psidLength)) & mask;
}

function portRangesOf(rule: Nat44Rule, psid: number): PortRange[] {
  // The mask's last one bit decides how long a run of ports is.
  const size = rule.mask === 0 ? PORTS : (rule.mask & -rule.mask) << (PORT_BITS - rule.psidLength);
  const ranges: PortRange[] = [];
  for (let first = 0; first < PORTS; first += size) {
    if (holdsPort(rule, psid, first)) ranges.push([first, first + size - 1]);
  }
  return ranges;
}

/** Rules whose prefixes do not overlap (section 5), so that an address is on one side of one rule. */
export class Nat44Table {
  readonly #rules: readonly Nat44Rule[];
  readonly #table: PrefixTable;

  constructor(rules: readonly Nat44Rule[]) {
    const prefixes = rules.flatMap((rule) => [rule.internal, rule.external]);
    const overlap = findOverlap(prefixes, (prefix) => prefix);
    if (overlap) {
      throw invalidInput(
        `${overlap.map(formatPrefix).join(" and ")} overlap`,
        "Give every rule an internal and an external prefix of its own.",
      );
    }
    this.#rules = rules;
    this.#table = new PrefixTable(buildPrefixTable(prefixes));
  }

  byInternal(address: Ipv4): Nat44Rule | undefined {
    return this.#match(address, 0);
  }

  byExternal(address: Ipv4): Nat44Rule | undefined {
    return this.#match(address, 1);
  }

  #match(address: Ipv4, side: number): Nat44Rule | undefined {
    const index = this.#table.lookup(address, 0, 0, 0);
    return index % 2 === side ? this.#rules[index >>> 1] : undefined;
  }
}

export interface Nat44Subscriber extends Finding {
  readonly rule: Nat44Rule;
  readonly internal: Ipv4;
  readonly psid: number;
}

/** What one subscriber behind a stateless NAT44 has. */
export interface Nat44Answer extends Answer {
  /** The address of the subscriber's router. */
  readonly internal: string;
  /** The shared address that the Internet sees. */
  readonly external: string;
  /** The Port Set ID, which ends the internal address. */
  readonly psid: number;
  /** Bits in the PSID. */
  readonly psidLength: number;
  /** The Port Set Mask, in binary. */
  readonly mask: string;
  /** How many ports the subscriber has. */
  readonly portCount: number;
  /** Those ports, in ascending order. */
  readonly portRanges: PortRange[];
  /** The rule that matched. */
  readonly rule: string;
}

export const NAT44_FIELDS: Fields<Nat44Subscriber, Nat44Answer> = {
  internal: ({ internal }) => formatIpv4(internal),
  external: ({ rule, internal }) => formatIpv4(externalAddress(rule, internal)),
  psid: ({ psid }) => psid,
  psidLength: ({ rule }) => rule.psidLength,
  mask: ({ rule }) => formatBinary(rule.mask, rule.psidLength),
  portCount: ({ rule }) => PORTS >>> rule.mask.toString(2).replaceAll("0", "").length,
  portRanges: ({ rule, psid }) => portRangesOf(rule, psid),
  rule: ({ rule }) => formatNat44Rule(rule),
};

export function findNat44Subscriber(table: Nat44Table, text: string): Nat44Subscriber {
  const query = parseQuery(text);
  if (query.family === 6) {
    throw invalidInput(`${text} is not an IPv4 address`, "Give an internal address, or EXTERNAL:PORT.");
  }
  const { address, port } = query;
  const inside = table.byInternal(address);
  if (inside) {
    const subscriber = subscriberAt(inside, address);
    if (port === undefined || holdsPort(inside, subscriber.psid, port)) return subscriber;
    throw noAnswer(
      `port ${port} is outside the port set of ${formatIpv4(address)}, so the NAT drops it`,
      "Ask without the port to see the set.",
    );
  }
  const rule = table.byExternal(address);
  if (!rule) throw noAnswer(`no rule covers ${formatIpv4(address)}`, "Check it against the rules' prefixes.");
  if (port !== undefined || rule.mask === 0) {
    return subscriberAt(rule, internalAddress(rule, address, port ?? 0));
  }
  throw noAnswer(
    `${text} is shared, and only the port tells its subscribers apart`,
    `Add the port, as in ${text}:49152.`,
  );
}

function subscriberAt(rule: Nat44Rule, internal: Ipv4): Nat44Subscriber {
  const psid = internal & (2 ** rule.psidLength - 1);
  const unmasked = psid & ~rule.mask;
  const firstPort = psid << (PORT_BITS - rule.psidLength);
  const warning = unmasked !== 0
    ? `the PSID has bits outside the mask, so replies go to ${formatIpv4(internal ^ unmasked)}`
    : rule.mask !== 0 && firstPort < SYSTEM_PORTS
    ? "the set includes system ports (0-1023), which no subscriber should be given"
    : undefined;
  return { rule, internal, psid, warning };
}
