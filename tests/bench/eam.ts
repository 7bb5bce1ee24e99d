// Lookups among 100,000 scattered mappings against lookups among one. They go round 1,000 active hosts,
// and then round all 100,000, which is the worst case for the CPU's caches.
import { Header } from "../../lib/ip/header.ts";
import { HEADROOM, Packet } from "../../lib/ip/packet.ts";
import { parseOptions } from "../../lib/xlat/api.ts";
import { createMapper } from "../../lib/xlat/config.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { Count, PROCEED, XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import { formatIpv4, formatIpv6Words } from "../../lib/ip/address.ts";
import { ipv6, udp } from "../support/packets.ts";
import { median, printTable, verdict } from "./report.ts";

const MANY = 100_000;
const LOOKUPS = 2_000_000;
const ROUNDS = 9;

// Multiplying by an odd number scatters the indices without a collision.
const ipv4Of = (index) => 0x0a000000 | (Math.imul(index, 0x9e3779b1) & 0xffffff);
const lastWordOf = (index) => Math.imul(index + 1, 0x2545f491);
const [SITE, REMOTE4] = [[0x20010db8, 0x00060000, 0], 0xc6336402 | 0];

function setUp(count) {
  const eam = Array.from(
    { length: count },
    (_, n) => `${formatIpv4(ipv4Of(n))}=${formatIpv6Words([...SITE, lastWordOf(n)])}`,
  );
  const config = parseOptions({ prefix: "2001:db8:64::/96", eam });
  return {
    count,
    mapper: createMapper(config.rules),
    translator: new Translator(
      config,
      allocateSharedState({ isRepeatable: true }),
      XLAT_COUNTERS.allocate(),
      () => {},
    ),
  };
}

/** Each maps both addresses of a packet, as the translator does: one by a mapping, one by the prefix. */
const MEASURES = {
  "Lookup, IPv4 to IPv6"({ mapper, count }) {
    const flow = new Header();
    flow.source.ipv4 = REMOTE4;
    for (let at = 0, index = 0; at < LOOKUPS; at++, index = index + 1 < count ? index + 1 : 0) {
      flow.destination.ipv4 = ipv4Of(index);
      mapper.toIpv6(flow, undefined, false);
      if (flow.destination.ipv6[3] !== lastWordOf(index)) throw new Error("wrong mapping");
    }
  },
  "Lookup, IPv6 to IPv4"({ mapper, count }) {
    const flow = new Header();
    flow.source.ipv6.set(SITE);
    flow.destination.ipv6.set([0x20010db8, 0x00640000, 0, REMOTE4]);
    for (let at = 0, index = 0; at < LOOKUPS; at++, index = index + 1 < count ? index + 1 : 0) {
      flow.source.ipv6[3] = lastWordOf(index);
      if (mapper.toIpv4(flow, undefined) !== PROCEED || flow.source.ipv4 !== ipv4Of(index)) {
        throw new Error("wrong mapping");
      }
    }
  },
  "Whole packet, IPv6 to IPv4"({ translator, count }) {
    const [packet, template] = [
      new Packet(),
      ipv6({ from: "2001:db8:6::", to: "2001:db8:64::c633:6402" }, udp()),
    ];
    for (let at = 0, index = 0; at < LOOKUPS; at++, index = index + 1 < count ? index + 1 : 0) {
      packet.bytes.set(template, packet.start = HEADROOM);
      packet.end = HEADROOM + template.length;
      packet.view.setInt32(HEADROOM + 20, lastWordOf(index));
      if (translator.translate(packet) !== Count.packets6to4) throw new Error("not translated");
    }
  },
};

export function benchmark() {
  const large = setUp(MANY);
  const tables = [setUp(1), { ...large, count: 1000 }, large];
  const rows = Object.entries(MEASURES).map(([name, measure]) => {
    const rounds = Array.from({ length: ROUNDS }, () =>
      tables.map((table) => {
        const start = performance.now();
        measure(table);
        return (performance.now() - start) * 1e6 / LOOKUPS;
      }));
    const [one, ...others] = tables.map((_, table) => median(rounds.map((round) => round[table])));
    const compared = (time) =>
      `${time.toFixed(0)} (${(time / one).toFixed(2)} times: ${verdict(time <= 2 * one)})`;
    return [name, one.toFixed(0), ...others.map(compared)];
  });
  printTable(["Work, ns", "One mapping", "100,000, of which 1,000 active", "100,000, all active"], rows);
}
