// Each mode of the translator, and the flows that reach it. A flow with `via` comes out of that tunnel.
import { parseIpv6 } from "../../lib/ip/address.ts";
import { parseIpv4Prefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { parseEam } from "../../lib/map/eam.ts";
import { findNat44Subscriber, Nat44Table, parseNat44Rule } from "../../lib/map/nat44.ts";
import { parseRule } from "../../lib/map/rule_text.ts";
import { parseSharedPrefix } from "../../lib/map/suffix.ts";
import { ipv4OnlyAddresses } from "../../lib/xlat/nat44/addresses.ts";
import { configureCpe } from "../../lib/xlat/nat44/cpe.ts";
import { configureSiit } from "../../lib/xlat/siit.ts";
import { configureBr } from "../../lib/xlat/softwire/br.ts";
import { configureCe } from "../../lib/xlat/softwire/ce.ts";
import { parseTaygaConf } from "../../lib/xlat/tayga/conf.ts";
import { allocateLeases } from "../../lib/xlat/tayga/leases.ts";
import { combineMaps, completeConf, configureTayga } from "../../lib/xlat/tayga/settings.ts";
import { MODES as COMPARED } from "../kernel/differential_modes.ts";
import { configure as configureNat64, embedded, HOST, POOL, SERVER } from "../nat64/fixture.ts";
import {
  BR,
  DEFAULTS,
  forwards,
  LAN,
  MAP_E,
  MAP_T,
  ONE,
  OTHER,
  REMOTE,
  reverse,
  RULE,
  SHARED,
  shareSettings,
} from "../softwire/fixture.ts";
import { IN4, OPTIONS, OUT6 } from "../xlat/fixture.ts";

/** From a host's port to a server's. */
const out = (from, port, to, toPort = 4000) => ({ from, fromPort: port, echoId: port, to, toPort });
const back = (...ends) => reverse(out(...ends));
const via = (from, to, flow) => ({ ...flow, via: { from, to } });

const siit = (prefix, rest) =>
  configureSiit({ ...DEFAULTS, prefix: parseIpv6Prefix(prefix), eams: [], ...rest });
const br = (carriage) => configureBr({ ...DEFAULTS, carriage, rules: [parseRule(RULE)] });
const ce = (carriage, rule = `${RULE},fmr`) =>
  configureCe({
    ...DEFAULTS,
    ...shareSettings(forwards(ONE.port)),
    carriage,
    rules: [parseRule(rule)],
    delegated: parseIpv6Prefix(ONE.pd),
  }).config;

const TO_SHARED = back(SHARED, ONE.port, REMOTE.ipv4);
const ACROSS = out(SHARED, ONE.port, SHARED, OTHER.port);
const FROM_LAN = [
  out(LAN, 2000, REMOTE.ipv4),
  out(LAN, 2000, SHARED, OTHER.port),
  out(LAN, 2001, SHARED, ONE.port),
];
const tunnelled = (peer, ...flows) => flows.map((flow) => via(peer, BR, flow));

const NAT44_RULE = parseNat44Rule("10.0.0.0/16,192.0.2.0/24,mask=00111111");
const [INTERNAL, NAT44_PORT] = ["10.0.18.47", 12032];
const NODE = "2001:db8:1c0:2:12:7005::";
const LW4O6 = { ...MAP_E, type: "lw4o6" };

function tayga() {
  const text =
    `tun-device nat64\nipv4-addr 192.0.2.254\nprefix ${OPTIONS.prefix}\nmap ${IN4.to} ${OUT6.from}\n`;
  const conf = completeConf(parseTaygaConf(text, "/tayga.conf"), "/tayga.conf", 2);
  return configureTayga(conf, combineMaps(conf, []), allocateLeases(parseIpv4Prefix("192.0.2.128/26")), 1500);
}

export const MODES = {
  "siit": {
    config: () =>
      siit(OPTIONS.prefix, { eams: OPTIONS.eam.map(parseEam), ipv6Address: parseIpv6(OPTIONS.ipv6Addr) }),
    flows: [IN4, OUT6, { ...OUT6, to: "2001:db8:64::c000:20b" }],
  },
  "suffix": {
    config: () => siit("2001:db8:100::/40", { suffixes: [parseSharedPrefix("192.0.2.0/24,128")] }),
    flows: [
      back(SHARED, 133, REMOTE.ipv4),
      out(NODE, 133, "2001:db8:101:203:4::"),
      out(NODE, 5, "2001:db8:1c0:2:12::"),
    ],
  },
  "tayga": {
    config: tayga,
    flows: [IN4, OUT6, { ...OUT6, from: "2001:db8:7::1" }, { ...IN4, to: "192.0.2.129" }],
  },
  "clat": {
    config: COMPARED.CLAT.config,
    flows: [out("192.0.0.1", 2000, "8.8.8.8"), back("2001:db8:6::464", 2000, "64:ff9b::808:808")],
  },
  "nat64": {
    config: () =>
      configureNat64({
        bind: ["tcp", "udp", "icmp"].map((protocol) => `${protocol},[${HOST}]:2000,${POOL}:2000`),
      }),
    flows: [
      out(HOST, 2000, embedded(SERVER)),
      back(POOL, 2000, SERVER),
      out(HOST, 2001, embedded(POOL), 2000),
    ],
  },
  "br-map-t": {
    config: () => br(MAP_T),
    flows: [
      TO_SHARED,
      out(ONE.address, ONE.port, REMOTE.ipv6),
      out(ONE.address, ONE.port, "2001:db8:ffff:0:c0:2:1200:0", OTHER.port),
    ],
  },
  "br-map-e": {
    config: () => br({ ...MAP_E, encapsulationLimit: 4 }),
    flows: [TO_SHARED, ...tunnelled(ONE.address, reverse(TO_SHARED), ACROSS)],
  },
  "br-lw4o6": {
    config: COMPARED["lw4o6 BR"].config,
    flows: [
      back("192.0.2.3", 2000, REMOTE.ipv4),
      ...tunnelled("2001:db8:3::", out("192.0.2.3", 2000, REMOTE.ipv4), out("192.0.2.3", 2000, "192.0.2.0")),
    ],
  },
  "ce-map-t": {
    config: () => ce(MAP_T),
    flows: [
      ...FROM_LAN,
      back(ONE.address, ONE.port, REMOTE.ipv6),
      back(ONE.address, ONE.port, OTHER.address, OTHER.port),
    ],
  },
  "ce-map-e": {
    config: () => ce(MAP_E),
    flows: [...FROM_LAN, via(BR, ONE.address, TO_SHARED), via(OTHER.address, ONE.address, reverse(ACROSS))],
  },
  "ce-lw4o6": {
    config: () => ce(LW4O6, `${ONE.pd},${SHARED}/32,0,psid-length=8,psid=0x34`),
    flows: [...FROM_LAN, via(BR, ONE.address, TO_SHARED)],
  },
  "ce-nat44": {
    config: () => ({
      ...DEFAULTS,
      ...ipv4OnlyAddresses(),
      rules: configureCpe(
        findNat44Subscriber(new Nat44Table([NAT44_RULE]), INTERNAL),
        shareSettings(forwards(NAT44_PORT)),
        1500,
      ),
    }),
    flows: [FROM_LAN[0], back(INTERNAL, NAT44_PORT, REMOTE.ipv4)],
  },
  "nat44": {
    config: () => ({ ...DEFAULTS, ...ipv4OnlyAddresses(), rules: { mode: "nat44", rules: [NAT44_RULE] } }),
    flows: [
      out(INTERNAL, NAT44_PORT, REMOTE.ipv4),
      back(SHARED, NAT44_PORT, REMOTE.ipv4),
      out(INTERNAL, NAT44_PORT, SHARED),
    ],
  },
};
