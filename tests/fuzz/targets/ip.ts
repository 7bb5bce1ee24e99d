// IP and ICMP, with extensions, fragments and offloads, through the translator in every mode.
import assert from "node:assert/strict";
import { formatIpv4, formatIpv6 } from "../../../lib/ip/address.ts";
import { HEADROOM, LARGEST_PACKET, Packet } from "../../../lib/ip/packet.ts";
import { TcpMerger } from "../../../lib/ip/tcp_merger.ts";
import { UdpMerger } from "../../../lib/ip/udp_merger.ts";
import { readVnetHeader, writeVnetHeader } from "../../../lib/ip/vnet_header.ts";
import { Records } from "../../../lib/base/shared_records.ts";
import { Translator } from "../../../lib/xlat/core/translator.ts";
import { XLAT_COUNTERS } from "../../../lib/xlat/counters.ts";
import { allocateSharedState } from "../../../lib/xlat/shared_state.ts";
import { reverse, wrap } from "../../softwire/fixture.ts";
import {
  dccp,
  echo,
  extension,
  filler,
  icmp,
  ipv4,
  ipv6,
  raw,
  slice,
  tcp,
  udp,
} from "../../support/packets.ts";
import { MODES } from "../ip_modes.ts";
import { assertWellFormed, frameOf, judgeInput, repairFrame, VNET } from "../ip_packets.ts";
import { spliced } from "../mutate_bytes.ts";

const TUNINGS = [
  {},
  { ipv4Mtu: 576, udpZeroChecksum: "forward", icmpRate: Infinity },
  { ipv4Mtu: 68, ipv6Mtu: 1280, udpZeroChecksum: "drop", tos: 0x28 },
  { ipv4Mtu: 65535, ipv6Mtu: 65535, lowestIpv6Mtu: 65535 },
];
const EXTENSIONS = [[0, 0, 1, 4, 0, 0, 0, 0], [43, 0, 0, 0, 0, 0, 0, 0], [60, 0, 4, 1, 4, 1, 1, 0]];
const PROTOCOLS = [0, 1, 2, 4, 6, 17, 33, 43, 44, 50, 51, 58, 59, 60, 132, 136];

const ip = (flow, upper) => (flow.from.includes(":") ? ipv6 : ipv4)(flow, upper);
const part = (flow, id, offset, more) => ({ ...flow, id, offset, more, fragment: { id, offset, more } });
const halves = (flow, upper, id) => [
  ip(part(flow, id, 0, true), slice(upper, 0, 48)),
  ip(part(flow, id, 48, false), slice(upper, 48)),
];

const synWithMss = (ends) => {
  const segment = tcp([1, 2, 4, 0xff, 0xff, 1, 1, 0], { flags: 2 })(ends);
  return { ...segment, bytes: segment.bytes.fill(0x70, 12, 13) };
};

function errorsAbout(quote) {
  const isIpv6 = quote[0] >> 4 === 6;
  const padded = new Uint8Array(128);
  padded.set(quote.subarray(0, 128));
  return isIpv6
    ? [
      icmp(1, 4, 0, quote),
      icmp(2, 0, 1300, quote),
      icmp(4, 0, 6, quote),
      icmp(3, 0, 16 << 24, padded, extension(16)),
    ]
    : [
      icmp(3, 3, 0, quote),
      icmp(3, 4, 0, quote),
      icmp(12, 0, 9 << 24, quote),
      icmp(11, 0, 32 << 16, padded, extension(16)),
    ];
}

function seedsOf(flow, config) {
  const { via } = flow;
  const carried = (packet) => via ? wrap(via.from, via.to, packet) : packet;
  const own = flow.from.includes(":") ? formatIpv6(config.ipv6Address) : formatIpv4(config.ipv4Address);
  const quotes = [udp(), tcp(), echo()].map((upper) => ip({ ...reverse(flow), df: true }, upper));
  const [error] = errorsAbout(quotes[1]);
  const packets = [
    ...[0x02, 0x10, 0x11, 0x04].map((flags) => ip({ ...flow, df: true }, tcp(filler(8), { flags }))),
    ...[synWithMss, udp(), udp(filler(9), 0), udp(filler(1450)), echo(), echo(filler(8), true), dccp()].map((
      upper,
    ) => ip(flow, upper)),
    ip({ ...flow, to: own }, echo()),
    ip({ ...flow, options: [131, 7, 8, 1, 2, 3, 4, 0], extensions: EXTENSIONS, fragment: {} }, udp()),
    ...[udp(filler(60)), echo(filler(60)), error].flatMap((upper, id) => halves(flow, upper, id)),
    ...errorsAbout(quotes[0]).map((upper) => ip(flow, upper)),
    ...[...quotes, halves(reverse(flow), udp(filler(60)), 1)[0]].map((quote) =>
      ip(flow, errorsAbout(quote)[0])
    ),
  ];
  const frames = packets.map((packet) => frameOf(carried(packet)));
  if (!via) {
    const merged = [udp(filler(300)), tcp(filler(300))].flatMap((
      upper,
    ) => [ip(flow, upper), ip({ ...flow, df: true }, upper)]);
    return [...frames, ...merged.map((packet) => frameOf(packet, 100)), frameOf(ip(flow, tcp()), 0)];
  }
  const outer = [
    wrap(via.from, via.to, ip({ ...flow, tos: 1 }, udp()), { extensions: EXTENSIONS.slice(2), tos: 3 }),
    ...halves(via, raw(4, ip(flow, udp(filler(60)))), 9),
    ...errorsAbout(wrap(via.to, via.from, quotes[0])).map((upper) => ipv6(via, upper)),
  ];
  return [...frames, ...outer.map((packet) => frameOf(packet)), frameOf(carried(ip(flow, tcp())), 0)];
}

/** The offsets at which the seeds have IP headers: outermost, tunnelled or quoted. */
const someHeader = (frame, random) => {
  const at = VNET + random.pick([0, 0, 28, 40, 48, 68, 88]);
  return frame[at] >> 4 === 4 || frame[at] >> 4 === 6 ? at : VNET;
};

const MUTATIONS = [
  // The engine favours the first 64 bytes, and quotes and tunnels lie deeper.
  (frame, random) =>
    void (frame[VNET + random.below(140)] = random.oneIn(2) ? random.size(16) - 1 : random.u32()),
  (frame, random) => {
    const at = someHeader(frame, random);
    frame[at + (frame[at] >> 4 === 4 ? 9 : 6)] = random.pick(PROTOCOLS);
  },
  /** Adds an IPv4 option or an IPv6 extension header. */
  (frame, random) => {
    const at = someHeader(frame, random);
    if (at + 40 > frame.length) return frame;
    if (frame[at] >> 4 === 4) {
      frame[at]++;
      return spliced(frame, at + 20, at + 20, [random.pick([0, 1, 7, 131, 137]), 4, random.below(8), 0]);
    }
    const added = new Uint8Array(8 * random.size(40));
    added.set([frame[at + 6], added.length / 8 - 1, random.below(2), random.below(2)]);
    frame[at + 6] = random.pick([0, 43, 44, 60]);
    return spliced(frame, at + 40, at + 40, added);
  },
];

function repair(input, random) {
  const size = random.oneIn(2000) ? VNET + LARGEST_PACKET - random.below(100) : 0;
  const frame = size > 0
    ? spliced(input, input.length, input.length, new Uint8Array(size - input.length))
    : input;
  if (!random.oneIn(16)) repairFrame(frame);
  return frame;
}

function checkedMerger(Merger, config) {
  const held = new Packet();
  const roomy = { ...config, ...TUNINGS.at(-1) };
  return new Merger(held, (count) => {
    assertWellFormed(held.bytes, writeVnetHeader(held), held.end, roomy, { isSummed: count > 1 });
  });
}

function target(name, { config: configure, flows }) {
  const packet = new Packet();
  let shared, translators;
  return {
    name,
    seeds: () => flows.flatMap((flow) => seedsOf(flow, configure())),
    mutations: MUTATIONS,
    repair,
    rejected: ["dropMalformed", "dropTruncated", "dropBadChecksum"],
    leastAccepted: 0.6,
    quickInputs: 30_000,
    start(random) {
      shared = allocateSharedState({ isRepeatable: true });
      const common = configure();
      let input = {};
      const mergers = [TcpMerger, UdpMerger].map((Merger) => checkedMerger(Merger, common));
      translators = TUNINGS.map((tuning) => {
        const config = { ...common, ...tuning };
        const check = (out) => assertWellFormed(out.bytes, writeVnetHeader(out), out.end, config, input);
        const send = (out) => {
          check(out);
          for (const merger of mergers) merger.take(out);
        };
        return new Translator(config, shared, XLAT_COUNTERS.allocate(), send);
      });
      return (frame) => {
        const translator = random.pick(translators);
        if (random.oneIn(200)) {
          packet.time += random.oneIn(100) ? random.below(10_000_000) : random.below(1000);
          input = {};
          translator.tick(packet);
        }
        packet.bytes.set(frame, HEADROOM - VNET);
        if (!readVnetHeader(packet, frame.length)) return "dropTruncated";
        input = judgeInput(frame);
        return XLAT_COUNTERS.names[translator.translate(packet)];
      };
    },
    stop() {
      packet.time += 61_000;
      translators[0].tick(packet);
      const { datagrams, blocks } = shared.reassembly;
      assert.equal(
        new Records(datagrams).count + new Records(blocks).count,
        0,
        "fragments outlived their time",
      );
    },
  };
}

export const targets = Object.entries(MODES).map(([name, mode]) => target(name, mode));
