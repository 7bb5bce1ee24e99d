// The configurations that both paths are compared in, and the hosts that start flows in each.
import { parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { parseEam } from "../../lib/map/eam.ts";
import { parseRule } from "../../lib/map/rule_text.ts";
import { configureClat } from "../../lib/xlat/clat/settings.ts";
import { configureSiit } from "../../lib/xlat/siit.ts";
import { buildBindingTable } from "../../lib/xlat/softwire/binding_table.ts";
import { configureBr } from "../../lib/xlat/softwire/br.ts";
import { configureCe } from "../../lib/xlat/softwire/ce.ts";
import { configure as nat64 } from "../nat64/fixture.ts";
import { DEFAULTS, MAP_E, MAP_T, ONE, RULE, shareSettings } from "../softwire/fixture.ts";

const TUNED = { ipv4Mtu: 1100, ipv6Mtu: 1400, lowestIpv6Mtu: 1300, tos: 0x28 };
const LIMITED = { ...MAP_E, encapsulationLimit: 4 };
const LW4O6 = { ...MAP_E, type: "lw4o6" };
const WKP = "64:ff9b::/96";
const [OUTSIDE, LAN] = ["8.0.0.0/7", "192.168.1.0/24"];

const EAMS = [
  "192.0.2.0/24=2001:db8:6::/120",
  "192.0.2.16/28=2001:db8:7::/60",
  "192.0.2.1=2001:db8:6::1:1",
  "10.0.0.0/8=2001:db8:8::/50",
  "11.0.0.0/16=2001:db8:9::/96",
];

const siit = (prefix, rest = {}) => ({
  config: () =>
    configureSiit({
      ...DEFAULTS,
      prefix: parseIpv6Prefix(prefix),
      eams: EAMS.map(parseEam),
      strictWkp: true,
      icmpSources: [],
      ipv4Address: parseIpv4("9.9.9.9"),
      ...rest,
    }),
  from: [OUTSIDE, OUTSIDE, "192.0.2.0/24", "172.0.0.0/11"],
  to: ["192.0.2.0/24", "192.0.2.16/28", "192.0.2.1", "10.0.0.0/7", "11.0.0.0/16", OUTSIDE, "9.9.9.9"],
});

/** Shared addresses, whole ones, prefixes, EA bits past the 64th, the drafts' layout, and provisioned PSIDs. */
const RULES = [
  RULE,
  "2001:db8:100::/40,198.51.100.0/24,8",
  "2001:db8:200::/44,100.64.0.0/16,11",
  "2001:db8:300::/58,203.0.113.0/24,12,offset=0",
  "2001:db8:400::/40,198.18.0.0/24,12,legacy",
  ...[0, 2, 3].map((psid) => `2001:db8:500:${psid}::/64,198.19.0.1/32,0,psid-len=2,psid=${psid}`),
];
const SUBSCRIBERS = [
  "192.0.2.0/24",
  "198.51.100.0/24",
  "100.64.0.0/16",
  "203.0.113.0/24",
  "198.18.0.0/24",
  "198.19.0.1",
];

const br = (carriage, rest = {}) => ({
  config: () => configureBr({ ...DEFAULTS, carriage, rules: RULES.map(parseRule), ...rest }),
  from: [OUTSIDE, OUTSIDE, OUTSIDE, "192.0.2.0/23"],
  to: [...SUBSCRIBERS, OUTSIDE],
});

/** Each of 8 addresses is shared in its own way, with some PSIDs unbound. */
const BINDINGS = Array.from(
  { length: 8 },
  (_, psidLength) =>
    Array.from({ length: 2 ** psidLength }, (_, psid) => ({
      ipv4: parseIpv4(`192.0.2.${psidLength}`),
      ipv6: parseIpv6(`2001:db8:${psidLength}::${psid}`),
      offset: psidLength % 3 * 3,
      psidLength,
      psid,
    })).filter(({ psid }) => psid % 5 !== 1),
).flat();

const ce = (carriage, { pd = ONE.pd, rules = [RULE], from = LAN, ...rest } = {}) => ({
  config: () =>
    configureCe({
      ...DEFAULTS,
      ...shareSettings(),
      carriage,
      rules: rules.map(parseRule),
      delegated: parseIpv6Prefix(pd),
      ...rest,
    }).config,
  from: [from],
  to: [OUTSIDE, "198.51.100.0/24"],
});

const MESH = { rules: [RULE, `${RULES[1]},fmr`] };
const WITH_PREFIX = {
  rules: [RULES[2]],
  pd: "2001:db8:200:200::/55",
  from: "100.64.0.32/27",
  usesNapt: false,
};

export const MODES = {
  ...Object.fromEntries(
    [32, 40, 48, 56, 64, 96].map((length) => [`SIIT under a /${length}`, siit(`3fff:64::/${length}`)]),
  ),
  "SIIT under the well-known prefix": siit(WKP),
  "SIIT with other MTUs and a fixed TOS": siit("3fff:64::/96", { ...TUNED, eams: [] }),
  "CLAT": {
    config: () =>
      configureClat({ ...DEFAULTS, ipv4Mtu: undefined, strictWkp: true }, {
        prefix: parseIpv6Prefix(WKP),
        ipv4Address: parseIpv4("192.0.0.1"),
        ipv6Address: parseIpv6("2001:db8:6::464"),
        uplinkMtu: 1500,
      }),
    from: ["192.0.0.1"],
    to: [OUTSIDE, "10.0.0.0/7"],
  },
  "NAT64": {
    config: () => nat64({ pool: ["192.0.2.0/30"], allow: ["2001:db8:6::/48", "2001:db8:7::/64"] }),
    from: ["2001:db8:6::/48", "2001:db8:7::/63"],
    to: ["2001:db8:64::800:0/103", "2001:db8:64::800:0/103", "2001:db8:64::c000:200/125"],
  },
  "MAP-T BR": br(MAP_T),
  "MAP-E BR": br(MAP_E),
  "MAP-E BR with a limit, other MTUs and a fixed TOS": br(LIMITED, TUNED),
  "lw4o6 BR": { ...br(LW4O6, { rules: [], bindings: buildBindingTable(BINDINGS) }), to: ["192.0.2.0/29"] },
  "MAP-T CE": ce(MAP_T, MESH),
  "MAP-T CE with a mesh inside the default rule": ce(
    { ...MAP_T, dmr: parseIpv6Prefix("2001:db8::/32") },
    MESH,
  ),
  "MAP-T CE with an IPv4 prefix": ce(MAP_T, WITH_PREFIX),
  "MAP-E CE": ce(MAP_E, MESH),
  "MAP-E CE with an IPv4 prefix": ce(LIMITED, WITH_PREFIX),
  "lw4o6 CE": ce(LW4O6, { rules: ["2001:db8:12:3400::/56,192.0.2.18/32,0,offset=0,psid-len=6,psid=9"] }),
};
