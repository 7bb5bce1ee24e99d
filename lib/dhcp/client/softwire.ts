// The choice of a mechanism (RFC 8026 section 1.4), and the addresses and ports that follow from it.
import { NatkitError } from "../../base/errors.ts";
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { contains, formatPrefix, ipv4Prefix, type Ipv6Prefix } from "../../ip/prefix.ts";
import { findOwnSubscriber } from "../../map/own_subscriber.ts";
import type { PortSet } from "../../map/port_set.ts";
import type { MapRule } from "../../map/rule.ts";
import { formatRule } from "../../map/rule_text.ts";
import type { Subscriber } from "../../map/subscriber.ts";
import { type Container, CONTAINER_CODES, ruleFor, type SoftwireType } from "../s46_container.ts";
import { withPortParams } from "../s46_options.ts";
import { DHCP4O6_SERVERS } from "../wire/v6_options.ts";
import type { Offer } from "./offer.ts";

/** The option that stands for a leased lw4o6 address. */
const LEASED = DHCP4O6_SERVERS.code;
/** For the mechanisms that the server does not rank. */
const OWN_ORDER = [...Object.values(CONTAINER_CODES), LEASED];

export interface OwnPrefix {
  readonly prefix: Ipv6Prefix;
  readonly source: "delegated" | "configured" | "ra";
}

export interface Preferences {
  /** The only mechanism to take. */
  readonly type: SoftwireType | undefined;
  readonly legacy: boolean;
}

/** All that a CE needs. It has a `dmr` for MAP-T, and otherwise a `br`. */
export interface Softwire {
  readonly type: SoftwireType;
  readonly rules: readonly MapRule[];
  readonly br: Ipv6 | undefined;
  readonly dmr: Ipv6Prefix | undefined;
  readonly own: OwnPrefix;
  readonly subscriber: Subscriber;
}

export interface Choice {
  /** The best that a container gives, or why there is none. */
  readonly fromContainer: Softwire | string;
  /** Whether a lease over DHCPv4 would be better. */
  readonly prefersLease: boolean;
}

/** `prefixes` has the best first. */
export function choose(offer: Offer, prefixes: readonly OwnPrefix[], { type, legacy }: Preferences): Choice {
  const mayLease = offer.dhcp4o6Servers !== undefined && (type ?? "lw4o6") === "lw4o6" && prefixes.length > 0;
  let prefersLease = false;
  let problem: string | undefined;
  for (const code of new Set([...offer.priority, ...OWN_ORDER])) {
    const containers = offer.containers.filter((container) =>
      CONTAINER_CODES[container.type] === code && container.type === (type ?? container.type)
    );
    // An lw4o6 container without a binding only names the BR for a lease.
    prefersLease ||= mayLease && (code === LEASED || containers.some(({ rules }) => rules.length === 0));
    for (const own of prefixes) {
      for (const container of containers) {
        const softwire = softwireOf(container, own, legacy);
        if (typeof softwire !== "string") return { fromContainer: softwire, prefersLease };
        problem ??= `${container.type}: ${softwire}`;
      }
    }
  }
  problem ??= prefixes.length === 0 && (offer.containers.length > 0 || offer.dhcp4o6Servers)
    ? "no prefix is delegated, advertised or given by --pd"
    : `the server offers no ${type ?? "softwire"}${offer.invalid.length > 0 ? " that is valid" : ""}`;
  return { fromContainer: problem, prefersLease };
}

function softwireOf(
  { type, rules: specs, brs, dmr }: Container,
  own: OwnPrefix,
  legacy: boolean,
): Softwire | string {
  try {
    const rules = specs.map((spec) => ruleFor(type, { ...spec, legacy }));
    return { type, rules, br: brs.at(0), dmr, own, subscriber: findOwnSubscriber(rules, own.prefix) };
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    return error.message;
  }
}

/** What a DHCPv4 server gives, with the two DHCPv6 options that RFC 8539 sends beside it. */
export interface Allotment {
  readonly address: Ipv4;
  /** Undefined for a whole address. */
  readonly ports: PortSet | undefined;
  readonly br: Ipv6 | undefined;
  readonly bindPrefix: Ipv6Prefix | undefined;
}

/** An lw4o6 CE on a leased address. The server's hint picks among the prefixes (RFC 8539 section 7.1). */
export function leasedSoftwire(
  { address, ports, br, bindPrefix: hint }: Allotment,
  offer: Offer,
  prefixes: readonly OwnPrefix[],
  legacy: boolean,
): Softwire {
  const own = prefixes.find(({ prefix }) => hint && (contains(hint, prefix) || contains(prefix, hint))) ??
    prefixes[0];
  const ipv6Prefix = hint && contains(own.prefix, hint) ? hint : own.prefix;
  const spec = { ipv6Prefix, ipv4Prefix: ipv4Prefix(address, 32), eaLength: 0, legacy };
  const rules = [ruleFor("lw4o6", withPortParams(spec, ports))];
  br ??= offer.containers.find(({ type }) => type === "lw4o6")?.brs.at(0);
  return { type: "lw4o6", rules, br, dmr: undefined, own, subscriber: findOwnSubscriber(rules, own.prefix) };
}

/** The same for two softwires that a CE need not tell apart. */
export function nameSoftwire({ type, rules, br, dmr, own }: Softwire): string {
  return [type, br, dmr && formatPrefix(dmr), namePrefixes([own]), ...rules.map(formatRule)].join(" ");
}

export function namePrefixes(prefixes: readonly OwnPrefix[]): string {
  return prefixes.map(({ prefix, source }) => `${formatPrefix(prefix)} ${source}`).join();
}
