// What a client has, as plain data for `--json` and the status.
import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { formatRuleSpec } from "../../map/rule_text.ts";
import { MAP_FIELDS, type MapAnswer } from "../../map/subscriber.ts";
import type { SoftwireType } from "../s46_container.ts";
import type { Client, Outcome } from "./client.ts";
import type { Identity } from "./context.ts";
import type { OwnPrefix, Softwire } from "./softwire.ts";

/** Whole seconds from now, or null for never. */
type Seconds = number | null;

interface Timers {
  readonly renewSeconds: Seconds;
  readonly rebindSeconds: Seconds;
}

export interface SoftwireReport extends Omit<MapAnswer, "query"> {
  readonly type: SoftwireType;
  readonly prefixSource: OwnPrefix["source"];
  readonly br: string | null;
  readonly dmr: string | null;
}

export interface ClientReport extends Timers {
  readonly duid: string;
  readonly iaid: number;
  readonly server: string | null;
  readonly prefixes: readonly { prefix: string; preferredSeconds: Seconds; validSeconds: Seconds }[];
  readonly containers: readonly { type: SoftwireType; rules: string[]; br: string[]; dmr: string | null }[];
  readonly invalid: readonly string[];
  readonly priority: readonly number[];
  readonly dnsServers: readonly string[];
  readonly dhcp4o6Servers: readonly string[] | null;
  readonly ipv4Lease:
    | Timers & { address: string; psid: number; psidLength: number; server: string; validSeconds: Seconds }
    | null;
  readonly softwire: SoftwireReport | null;
  /** Why there is no softwire. */
  readonly reason: string | null;
}

export function secondsUntil(deadline: number, now: number): Seconds {
  return deadline === Infinity ? null : Math.max(0, Math.round((deadline - now) / 1000));
}

export function describeClient(
  { duid, iaid }: Identity,
  client: Client,
  outcome: Outcome,
  now: number,
): ClientReport {
  const { offer, answer } = client;
  const [lease, ipv4] = [client.delegation?.lease, client.ipv4?.lease];
  const timers = ({ renewAt = Infinity, rebindAt = Infinity } = {}): Timers => ({
    renewSeconds: secondsUntil(renewAt, now),
    rebindSeconds: secondsUntil(rebindAt, now),
  });
  return {
    duid: duid.toHex(),
    iaid,
    server: answer?.server.toHex() ?? null,
    prefixes: (lease?.prefixes ?? []).map(({ prefix, preferredUntil, validUntil }) => ({
      prefix: formatPrefix(prefix),
      preferredSeconds: secondsUntil(preferredUntil, now),
      validSeconds: secondsUntil(validUntil, now),
    })),
    ...timers(lease),
    containers: (offer?.containers ?? []).map(({ type, rules, brs, dmr }) => ({
      type,
      rules: rules.map(formatRuleSpec),
      br: brs.map(formatIpv6),
      dmr: dmr ? formatPrefix(dmr) : null,
    })),
    invalid: offer?.invalid ?? [],
    priority: offer?.priority ?? [],
    dnsServers: offer?.dnsServers.map(formatIpv6) ?? [],
    dhcp4o6Servers: offer?.dhcp4o6Servers?.map(formatIpv6) ?? null,
    ipv4Lease: ipv4
      ? {
        address: formatIpv4(ipv4.address),
        psid: ipv4.ports?.psid ?? 0,
        psidLength: ipv4.ports?.psidLength ?? 0,
        server: formatIpv4(ipv4.server),
        validSeconds: secondsUntil(ipv4.validUntil, now),
        ...timers(ipv4),
      }
      : null,
    softwire: "reason" in outcome ? null : describeSoftwire(outcome),
    reason: "reason" in outcome ? outcome.reason : null,
  };
}

function describeSoftwire({ type, own, br, dmr, subscriber }: Softwire): SoftwireReport {
  const facts = Object.entries(MAP_FIELDS).map(([key, read]) => [key, read(subscriber)]);
  return {
    type,
    ...Object.fromEntries(facts) as Omit<MapAnswer, "query">,
    prefixSource: own.source,
    br: br === undefined ? null : formatIpv6(br),
    dmr: dmr ? formatPrefix(dmr) : null,
  };
}
