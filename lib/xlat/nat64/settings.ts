import { invalidInput } from "../../base/errors.ts";
import { formatIpv4, formatIpv6, type Ipv4, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import {
  contains,
  formatPrefix,
  ipv4Prefix,
  type Ipv6Prefix,
  ipv6Prefix,
  type Prefix,
} from "../../ip/prefix.ts";
import { buildPrefixTable } from "../../ip/prefix_table.ts";
import { ICMP } from "../../ip/protocol.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { type TranslatorConfig, type Tuning, tuningOf } from "../config.ts";
import { createNapt } from "../napt/apply_policy.ts";
import { checkStaticBindings, type NaptLimits, type NaptPolicy, type StaticBinding } from "../napt/policy.ts";
import { type PoolEntry, USER_PORTS } from "../napt/pool.ts";
import { DUMMY_IPV4, embedOwnAddress } from "../own_address.ts";
import type { Nat64Rules } from "./mapper.ts";

/** What a user says about a NAT64, parsed. */
export interface Nat64Settings extends Tuning {
  readonly prefix: Ipv6Prefix;
  readonly strictWkp: boolean;
  /** As `mergePoolEntries` leaves it. When empty, flows leave through the host's own address. */
  readonly pool: readonly PoolEntry[];
  readonly statics: readonly StaticBinding[];
  staticOrigin(index: number): string;
  readonly allow: readonly Ipv6Prefix[];
  readonly limits: NaptLimits;
  readonly hostPrefixLength: number;
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly icmpSources: readonly Prefix[];
}

export interface Nat64Config extends TranslatorConfig {
  readonly rules: Nat64Rules;
}

/** 192.0.0.64 stands for the host's own address until nftables puts that in. It never leaves the host. */
export const STAND_IN: Ipv4 = 0xc0000040;

/** Checks the settings, derives the translator's own addresses, and makes an empty table. */
export function configureNat64(settings: Nat64Settings): Nat64Config {
  const { prefix, strictWkp, pool, icmpSources } = settings;
  const inPool = (address: Ipv4): boolean =>
    pool.some((entry) => contains(entry.prefix, ipv4Prefix(address, 32)));
  const ipv4Address = settings.ipv4Address ?? pool[0]?.prefix.address ?? DUMMY_IPV4;
  const ipv6Address = settings.ipv6Address ?? embedOwnAddress(ipv4Address, prefix, strictWkp);
  const allow = [...new Map(settings.allow.map((allowed) => [formatPrefix(allowed), allowed])).values()];
  const rules: Nat64Rules = {
    mode: "nat64",
    prefix,
    strictWkp,
    napt: createNapt(policyOf(settings, inPool)),
    allowed: allow.length > 0 ? buildPrefixTable(allow) : undefined,
    sharesOwnAddresses: inPool(ipv4Address),
    hasIpv4IcmpSource: icmpSources.some(({ family }) => family === 4),
  };
  return { rules, ipv4Address, ipv6Address, icmpSources, ...tuningOf(settings) };
}

function policyOf(settings: Nat64Settings, inPool: (address: Ipv4) => boolean): NaptPolicy {
  const { pool, limits, hostPrefixLength, staticOrigin } = settings;
  const masquerades = pool.length === 0;
  const statics = settings.statics.map((binding, index): StaticBinding => {
    const { address, port } = binding.outside;
    const host = BigInt(binding.inside.address);
    if (!isForwardableIpv6(ipv6ToWords(host)) || contains(settings.prefix, ipv6Prefix(host, 128))) {
      throw invalidInput(
        `${staticOrigin(index)}: ${formatIpv6(host)} cannot be a host behind the translator`,
        "Give the host's own routable IPv6 address.",
      );
    }
    if (masquerades && binding.protocol === ICMP) {
      throw invalidInput(
        `${staticOrigin(index)}: the host answers pings to its own address`,
        "Bind ICMP in a --pool.",
      );
    }
    if (masquerades) return { ...binding, outside: { address: STAND_IN, port } };
    if (inPool(address)) return binding;
    throw invalidInput(
      `${staticOrigin(index)}: ${formatIpv4(address)} is not in the pool`,
      "Add it with --pool.",
    );
  });
  checkStaticBindings(statics, staticOrigin);
  return {
    ...limits,
    pool: masquerades ? [{ prefix: ipv4Prefix(STAND_IN, 32), ranges: [USER_PORTS] }] : pool,
    statics,
    hostPrefixLength,
    sharePorts: false,
    holdSyns: true,
  };
}
