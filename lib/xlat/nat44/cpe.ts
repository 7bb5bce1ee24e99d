// The customer's router of a stateless NAT44: draft-tsou-stateless-nat44-01 section 7.
import { invalidInput } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import type { Header } from "../../ip/header.ts";
import type { Packet } from "../../ip/packet.ts";
import { ipv4Prefix } from "../../ip/prefix.ts";
import { externalAddress, NAT44_FIELDS, type Nat44Subscriber } from "../../map/nat44.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Mapper, Outlet } from "../mapper.ts";
import type { SharedState } from "../shared_state.ts";
import { Share, type ShareRules } from "../softwire/share.ts";
import { configureShare, type ShareSettings } from "../softwire/share_settings.ts";

export interface CpeRules {
  readonly mode: "cpe";
  readonly share: ShareRules;
}

/**
 * The host would keep packets for its own address, so nftables sends them here under 192.0.0.44. It never
 * leaves the host.
 */
export const CPE_STAND_IN: Ipv4 = 0xc000002c;

export function configureCpe(subscriber: Nat44Subscriber, settings: ShareSettings, mtu: number): CpeRules {
  const { rule, internal, psid } = subscriber;
  if ((psid & ~rule.mask) !== 0) {
    throw invalidInput(
      `${formatIpv4(internal)}: ${subscriber.warning}`,
      "Check the address and the rule's mask.",
    );
  }
  const external = externalAddress(rule, internal);
  // A forward may name the address that the internet knows.
  const statics = settings.statics.map((binding) =>
    binding.outside.address === external
      ? { ...binding, outside: { ...binding.outside, address: internal } }
      : binding
  );
  const ranges = rule.mask === 0 ? undefined : NAT44_FIELDS.portRanges(subscriber);
  const allotment = { prefix: ipv4Prefix(internal, 32), ranges, routerAddress: internal, mtu };
  return { mode: "cpe", share: configureShare({ ...settings, statics }, allotment) };
}

export class CpeMapper implements Mapper {
  readonly staysIpv4 = true;
  readonly reassembles = true;
  readonly #share: Share;

  constructor({ share }: CpeRules, shared: SharedState, counts: Float64Array) {
    this.#share = new Share(share, shared, counts);
  }

  toIpv6(): Outcome {
    return Count.dropForeignProtocol;
  }

  toIpv4(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const { source, destination } = flow;
    const share = this.#share;
    const standIn = CPE_STAND_IN | 0;
    if (destination.ipv4 === standIn || destination.ipv4 === share.address) {
      source.mappedBy = "none";
      destination.ipv4 = share.address;
      return share.inbound(flow, quoted, packet);
    }
    destination.mappedBy = "none";
    if (quoted?.destination.ipv4 !== standIn) return share.rewriteOutbound(flow, quoted, packet);
    // This router's error about a packet that had not yet reached the NAPT.
    source.mappedBy = "rule";
    source.ipv4 = quoted.destination.ipv4 = share.address;
    return PROCEED;
  }

  tick(packet: Packet, outlet: Outlet): void {
    this.#share.tick(packet, outlet);
  }
}
