// What an IA_PD gives, and what it makes of the prefixes already held (RFC 8415 sections 18.2.10.1 and 21.21).
import { ipv6ToWords } from "../../ip/address.ts";
import { comparePrefixes, type Ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { type DhcpOption, Fault } from "../options.ts";
import { option, readOptions } from "../wire/codec.ts";
import { IA_PD, IA_PREFIX, type IaPrefix, StatusCode } from "../wire/v6_options.ts";
import type { Context } from "./context.ts";
import { deadlineAfter, statusOf } from "./exchange.ts";
import type { Answer } from "./information.ts";

const MOST_PREFIXES = 8;
/** No provider gives one customer more, and a route for such a prefix would cut the router off. */
const SHORTEST_PREFIX = 16;

export interface HeldPrefix {
  readonly prefix: Ipv6Prefix;
  readonly preferredUntil: number;
  readonly validUntil: number;
}

export interface PrefixLease extends Answer {
  /** Never empty. The one to use comes first. */
  readonly prefixes: readonly HeldPrefix[];
  readonly renewAt: number;
  readonly rebindAt: number;
}

export interface Grant {
  readonly status: number;
  readonly t1: number;
  readonly t2: number;
  /** A valid lifetime of 0 withdraws a prefix. */
  readonly prefixes: readonly IaPrefix[];
}

/** Our IA_PD in a server's message. One that is absent or to be discarded gives nothing. */
export function readGrant({ iaid, tally }: Context, options: readonly DhcpOption[]): Grant | Fault {
  const all = readOptions(options, IA_PD);
  if (all instanceof Fault) return all;
  const ia = all.find((ia) => ia.iaid === iaid && (ia.t1 <= ia.t2 || ia.t2 === 0));
  if (ia === undefined) return { status: StatusCode.noPrefixAvail, t1: 0, t2: 0, prefixes: [] };
  const listed = readOptions(ia.options, IA_PREFIX);
  if (listed instanceof Fault) return listed;
  const prefixes = listed.filter(({ prefix, preferredLifetime, validLifetime }) =>
    preferredLifetime <= validLifetime && prefix.length >= SHORTEST_PREFIX &&
    isForwardableIpv6(ipv6ToWords(prefix.address))
  );
  if (prefixes.length < listed.length) tally("dhcpPrefixesIgnored");
  const status = statusOf(ia.options);
  // An IA that says it has no prefix can only take some away.
  const meant = prefixes.filter(({ validLifetime }) =>
    status !== StatusCode.noPrefixAvail || validLifetime === 0
  );
  return { status, t1: ia.t1, t2: ia.t2, prefixes: meant };
}

/** A client leaves the times to the server. */
export function askFor(iaid: number, prefixes: readonly { readonly prefix: Ipv6Prefix }[]): DhcpOption {
  const options = prefixes.slice(0, MOST_PREFIXES)
    .map(({ prefix }) => option(IA_PREFIX, { prefix, preferredLifetime: 0, validLifetime: 0 }));
  return option(IA_PD, { iaid, t1: 0, t2: 0, options });
}

/** A prefix that the grant leaves out runs on as it was. Undefined if none is left. */
export function applyGrant(
  { tally }: Context,
  held: readonly HeldPrefix[],
  { t1, t2, prefixes: granted }: Grant,
  answer: Answer,
  now: number,
): PrefixLease | undefined {
  const given = granted.map(({ prefix, preferredLifetime, validLifetime }): HeldPrefix => ({
    prefix,
    preferredUntil: deadlineAfter(now, preferredLifetime),
    validUntil: deadlineAfter(now, validLifetime),
  }));
  const prefixes = [...given, ...held]
    .filter(({ prefix }, index, all) =>
      all.findIndex((other) => !comparePrefixes(other.prefix, prefix)) === index
    )
    .filter(({ validUntil }) => validUntil > now)
    .sort((one, other) => Number(other.preferredUntil > now) - Number(one.preferredUntil > now));
  if (prefixes.length === 0) return undefined;
  if (prefixes.length > MOST_PREFIXES) tally("dhcpPrefixesIgnored");
  // Section 14.2: times of 0 are the client's to choose, but never at once.
  const [{ preferredUntil, validUntil }] = prefixes;
  const span = Math.max(2000, (preferredUntil > now ? preferredUntil : validUntil) - now);
  const renewAt = t1 > 0 ? deadlineAfter(now, t1) : now + span * 0.5;
  const rebindAt = t2 > 0 ? deadlineAfter(now, t2) : Math.max(renewAt, now + span * 0.8);
  return { ...answer, prefixes: prefixes.slice(0, MOST_PREFIXES), renewAt, rebindAt };
}
