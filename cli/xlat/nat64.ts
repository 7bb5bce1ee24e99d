import { locate } from "../../lib/base/errors.ts";
import { formatPrefix, type Ipv6Prefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { WELL_KNOWN_PREFIX } from "../../lib/map/rfc6052.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { log } from "../../lib/service/log.ts";
import { formatPoolEntry, mergePoolEntries, parsePoolEntry } from "../../lib/xlat/napt/pool.ts";
import { startNat64 } from "../../lib/xlat/nat64/service.ts";
import { configureNat64, type Nat64Settings } from "../../lib/xlat/nat64/settings.ts";
import { ipv6Inside } from "../../lib/xlat/pcp/plan.ts";
import { translationPrefix } from "../framework/address_types.ts";
import type { Parser } from "../framework/command.ts";
import { defaulted, repeated } from "../framework/settings.ts";
import { integer, text } from "../framework/value_types.ts";
import { pcpSettings, planPcp } from "../pcp/server_on_translator.ts";
import { COMMON_SETTINGS, FRAGMENT_TIMEOUT_SETTING } from "./common_settings.ts";
import { addMode } from "./mode.ts";
import { bindingLogger, NAPT_SETTINGS, naptLimits, staticBinding } from "./napt_settings.ts";
import { IPV4_MTU, uplinkMtu } from "./uplink_mtu.ts";

const SETTINGS = {
  prefix: defaulted(
    translationPrefix,
    WELL_KNOWN_PREFIX,
    "the RFC 6052 prefix under which IPv6 hosts see IPv4",
  ),
  pool: repeated(
    { placeholder: "CIDR[:LO-HI]", parse: parsePoolEntry, format: formatPoolEntry },
    "IPv4 addresses and ports to give out, instead of the host's own address",
  ),
  bind: repeated(staticBinding(6), "a static binding, which anyone may send to"),
  allow: repeated<Ipv6Prefix>(
    { placeholder: "P", parse: parseIpv6Prefix, format: formatPrefix },
    "serve these IPv6 sources alone, even from the uplink side",
  ),
  uplink: repeated(
    { ...text("IF"), parse: parseDeviceName },
    "a link to serve no IPv6 from, instead of those with a default route",
  ),
  ...NAPT_SETTINGS,
  ...pcpSettings(6),
  hostPrefixLength: defaulted(
    integer(32, 128),
    128,
    "addresses in one prefix of this length count as one host",
  ),
  ipv4Addr: {
    ...COMMON_SETTINGS.ipv4Addr,
    help: "the translator's own IPv4 address (default: the pool's first, else 192.0.0.8)",
  },
  ipv4Mtu: IPV4_MTU,
  fragmentTimeout: FRAGMENT_TIMEOUT_SETTING,
};

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "nat64",
    summary: "give an IPv6-only LAN the IPv4 internet (RFC 6146)",
    description:
      "Stateful NAT64 (RFC 6146). IPv6 hosts reach IPv4 under the prefix, through this host's own " +
      "address or a pool. It serves no packets from the uplink side, and undoes its changes to the host on exit.",
    examples: [
      "sudo natkit xlat nat64",
      "sudo natkit xlat nat64 --pcp 2001:db8:6::1",
      "sudo natkit xlat nat64 --prefix 2001:db8:64::/96 --pool 192.0.2.0/28 --log-bindings",
      "sudo natkit xlat nat64 --pool 192.0.2.1 --bind tcp,[2001:db8:6::10]:80,192.0.2.1:80 --allow 2001:db8::/32",
    ],
    settings: SETTINGS,
    configure(own, { values: common }) {
      const { values, origin } = own;
      const isCapture = common.read !== undefined;
      if (isCapture && values.uplink.length > 0) log.warn`--uplink has no effect on a capture`;
      const pool = locate(origin("pool") ?? "--pool", () => mergePoolEntries(values.pool));
      const settings: Nat64Settings = {
        ...common,
        prefix: values.prefix,
        strictWkp: !common.noStrictWkp,
        pool,
        statics: values.bind,
        staticOrigin: (index) => `${origin("bind", index)}`,
        allow: values.allow,
        limits: naptLimits(own, isCapture),
        hostPrefixLength: values.hostPrefixLength,
        ipv4Address: values.ipv4Addr,
        ipv6Address: common.ipv6Addr,
        icmpSources: common.icmpSource,
        ipv4Mtu: values.ipv4Mtu ?? uplinkMtu(4, common),
        fragmentTimeout: values.fragmentTimeout,
      };
      const config = configureNat64(settings);
      return {
        config,
        settings,
        uplinks: values.uplink,
        pcp: planPcp(own, isCapture, {
          inside: ipv6Inside(values.prefix, values.allow),
          uplinks: values.uplink,
          sharesHostAddress: pool.length === 0,
        }),
        logBinding: bindingLogger(common.json),
        routes: [values.prefix, ...config.rules.napt.policy.pool.map(({ prefix }) => prefix)],
        modeDetails: {
          prefix: formatPrefix(values.prefix),
          pool: pool.map(formatPoolEntry),
          allow: values.allow.map(formatPrefix),
          filtering: values.filtering,
        },
      };
    },
    start: startNat64,
  });
}
