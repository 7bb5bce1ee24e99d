import assert from "node:assert/strict";
import { parseIpv6 } from "../../lib/ip/address.ts";
import { Packet } from "../../lib/ip/packet.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { parseRule } from "../../lib/map/rule_text.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { DEFAULT_LIMITS, parseStaticBinding } from "../../lib/xlat/napt/policy.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import { configureBr } from "../../lib/xlat/softwire/br.ts";
import { configureCe } from "../../lib/xlat/softwire/ce.ts";
import { comparable, ipv4, ipv6, raw, slice } from "../support/packets.ts";

/** The domain of the MAP-T draft's examples. */
export const RULE = "2001:db8::/40,192.0.2.0/24,16";
export const BR = "2001:db8:ffff::1";
export const SHARED = "192.0.2.18";
export const ONE = { pd: "2001:db8:12:3400::/56", address: "2001:db8:12:3400:0:c000:212:34", port: 1232 };
export const OTHER = { pd: "2001:db8:12:3500::/56", address: "2001:db8:12:3500:0:c000:212:35", port: 1236 };
export const REMOTE = { ipv4: "1.2.3.4", ipv6: "2001:db8:ffff:0:1:203:400:0" };
export const LAN = "192.168.1.10";
export const DUMMY = "192.0.0.8";

export const MAP_T = { type: "map-t", dmr: parseIpv6Prefix("2001:db8:ffff::/64"), strictWkp: true };
export const MAP_E = { type: "map-e", br: parseIpv6(BR) };
export const DEFAULTS = { ...DEFAULT_TUNING, icmpSources: [] };

/** A translator on a virtual clock. */
export function node(config) {
  const counts = XLAT_COUNTERS.allocate();
  const buffer = new Packet();
  const sent = [];
  const translator = new Translator(
    config,
    allocateSharedState(),
    counts,
    (packet) => sent.push(packet.contents().slice()),
  );
  return {
    now: 1000,
    counters: () => XLAT_COUNTERS.read([counts]),
    send(packet) {
      buffer.load(packet, this.now);
      return { counter: XLAT_COUNTERS.names[translator.translate(buffer)], packets: sent.splice(0) };
    },
    /** All that comes out for these packets. */
    pass(packets) {
      return packets.flatMap((packet) => this.send(packet).packets);
    },
    gives(packet, expected, counter = undefined) {
      const result = this.send(packet);
      assert.deepEqual(
        result.packets.map(comparable),
        expected.map(comparable),
        `counted as ${result.counter}`,
      );
      if (counter) assert.equal(result.counter, counter);
    },
  };
}

export const br = (carriage, { rules = [RULE], ...rest } = {}) =>
  node(configureBr({ ...DEFAULTS, carriage, rules: rules.map(parseRule), ...rest }));

export const shareSettings = (binds = []) => ({
  usesNapt: true,
  clampsMss: true,
  limits: { ...DEFAULT_LIMITS, maxSessions: 4096 },
  statics: binds.map((text) => parseStaticBinding(text, 4)),
  staticOrigin: () => "--bind",
});

/** By default, port 2000 of the LAN host is the customer's first port, in each protocol. */
export const forwards = (port) =>
  ["tcp", "udp", "icmp"].map((protocol) => `${protocol},${LAN}:2000,0.0.0.0:${port}`);

export const ce = (carriage, { pd, port } = ONE, { rules = [RULE], binds = forwards(port), ...rest } = {}) =>
  node(
    configureCe({
      ...DEFAULTS,
      ...shareSettings(binds),
      carriage,
      rules: rules.map(parseRule),
      delegated: parseIpv6Prefix(pd),
      ...rest,
    }).config,
  );

export const wrap = (from, to, inner, fields = {}) => ipv6({ from, to, ...fields }, raw(4, inner));

export const reverse = ({ from, to, fromPort, toPort, ...rest }) => ({
  ...rest,
  from: to,
  to: from,
  fromPort: toPort,
  toPort: fromPort,
});

/** An upper layer of `length` bytes, as IPv4 fragments of `size`. */
export function fragments(fields, upper, length, size) {
  return Array.from({ length: Math.ceil(length / size) }, (_, index) => {
    const [offset, end] = [index * size, (index + 1) * size];
    return ipv4({ ...fields, offset, more: end < length }, slice(upper, offset, end));
  });
}
