// Stateless NAT44 and the port-range suffix.
import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { parseEam } from "../../lib/map/eam.ts";
import { findNat44Subscriber, Nat44Table, parseNat44Rule } from "../../lib/map/nat44.ts";
import { parseSharedPrefix } from "../../lib/map/suffix.ts";
import { ipv4OnlyAddresses } from "../../lib/xlat/nat44/addresses.ts";
import { configureCpe } from "../../lib/xlat/nat44/cpe.ts";
import { configureSiit } from "../../lib/xlat/siit.ts";
import { concat, echo, filler, icmp, ipv4, ipv6, raw, tcp, udp, word } from "../support/packets.ts";
import { DEFAULTS, fragments, LAN, node, REMOTE, reverse, SHARED, shareSettings } from "./fixture.ts";

const hop = (fields) => ({ ...fields, ttl: 63 });

/** The draft's figure 5: PSID 47 under this mask has four runs of ports. */
const MASKED = parseNat44Rule("10.0.0.0/16,192.0.2.0/24,mask=00111111");
const INTERNAL = "10.0.18.47";
const RUNS = [12032, 28416, 44800, 61184];
const ipv4Node = (rules) => node({ ...DEFAULTS, ...ipv4OnlyAddresses(), rules });
const device = () =>
  ipv4Node({ mode: "nat44", rules: [MASKED, parseNat44Rule("10.128.0.0/24,203.0.113.0/24")] });
const outFrom = (from, port) => ({ from, to: REMOTE.ipv4, fromPort: port, toPort: 80, echoId: port });

test("nat44 changes the address and keeps the port, in every run of a masked set", () => {
  const nat = device();
  for (const port of RUNS.flatMap((first) => [first, first + 255])) {
    const [inside, outside] = [outFrom(INTERNAL, port), outFrom(SHARED, port)];
    for (const upper of [tcp(), udp(), udp(filler(8), 0), echo()]) {
      nat.gives(ipv4(inside, upper), [ipv4(hop(outside), upper)], "packets4to4");
      nat.gives(ipv4(reverse(outside), upper), [ipv4(hop(reverse(inside)), upper)]);
    }
  }
  for (const port of RUNS.flatMap((first) => [first - 1, first + 256])) {
    nat.gives(ipv4(outFrom(INTERNAL, port), udp()), [], "dropSpoofedSource");
  }
  nat.gives(ipv4({ ...outFrom("192.0.2.19", 1), to: SHARED }, udp()), [], "dropSpoofedSource");
  const gre = raw(47, filler(8));
  assert.equal(nat.send(ipv4(outFrom(INTERNAL), gre)).counter, "dropUnsupportedProtocol");
  nat.gives(ipv4(outFrom("10.128.0.7"), gre), [ipv4(hop(outFrom("203.0.113.7")), gre)]);
});

test("nat44 maps errors by the packet they quote, and both ends between two subscribers", () => {
  const [inside, outside] = [outFrom(INTERNAL, RUNS[0]), outFrom(SHARED, RUNS[0])];
  const error = (from, to, about) => [{ from, to }, icmp(3, 4, 1400, ipv4(about, tcp()))];
  const gives = ([fields, upper], [newFields, newUpper]) =>
    device().gives(ipv4(fields, upper), [ipv4(hop(newFields), newUpper)]);
  gives(error("9.9.9.9", SHARED, outside), error("9.9.9.9", INTERNAL, inside));
  gives(error("172.16.0.1", REMOTE.ipv4, reverse(inside)), error(SHARED, REMOTE.ipv4, reverse(outside)));
  gives([{ ...inside, to: SHARED, toPort: 48 << 8 }, udp()], [{
    ...outside,
    to: "10.0.18.48",
    toPort: 48 << 8,
  }, udp()]);
});

test("nat44 takes fragments in any order", () => {
  const [inside, outside] = [INTERNAL, SHARED].map((address) => ({
    ...reverse(outFrom(address, RUNS[1])),
    id: 7,
  }));
  const datagram = udp(filler(3000));
  const [first, second, third] = fragments(outside, datagram, 3008, 1480);
  assert.deepEqual(device().pass([third, first, second]), fragments(hop(inside), datagram, 3008, 1480));
});

test("a nat44 CPE uses all of a masked set, and takes nothing outside it", () => {
  const table = new Nat44Table([MASKED]);
  const configure = (address) => configureCpe(findNat44Subscriber(table, address), shareSettings(), 1500);
  const cpe = ipv4Node(configure(INTERNAL));
  const sent = cpe.pass(Array.from({ length: 1024 }, (_, flow) => ipv4(outFrom(LAN, 2000 + flow), udp())));
  assert.deepEqual(
    sent.map((packet) => word(packet, 20)).sort((a, b) => a - b),
    RUNS.flatMap((first) => Array.from({ length: 256 }, (_, at) => first + at)),
  );
  cpe.gives(ipv4(reverse(outFrom(INTERNAL, word(sent[0], 20))), udp()), [
    ipv4(hop(reverse(outFrom(LAN, 2000))), udp()),
  ]);
  cpe.gives(ipv4(reverse(outFrom(INTERNAL, 2000)), udp()), [], "dropForeignDestination");
  assert.throws(() => configure("10.0.18.111"), /bits outside the mask/);
});

/** The draft's example: node 5 of 128 has ports 5, 133 and so on. */
const NODE = "2001:db8:1c0:2:12:7005::";
const PLAIN = "2001:db8:1c0:2:12::";
const REMOTE6 = "2001:db8:101:203:4::";
const siit = (prefix = "2001:db8:100::/40") =>
  node(configureSiit({
    ...DEFAULTS,
    prefix: parseIpv6Prefix(prefix),
    eams: [parseEam("192.0.2.9=2001:db8:6::9")],
    suffixes: [parseSharedPrefix("192.0.2.0/24,128")],
  }));
const out6 = (port) => ({ ...outFrom(NODE, port), to: REMOTE6 });

test("siit picks the node by the destination port, and checks the source port against the suffix", () => {
  const translator = siit();
  for (const port of [5, 133, 65413]) {
    for (const upper of [tcp(), udp(), echo()]) {
      translator.gives(ipv4(reverse(outFrom(SHARED, port)), upper), [ipv6(hop(reverse(out6(port))), upper)]);
      translator.gives(ipv6(out6(port), upper), [ipv4(hop(outFrom(SHARED, port)), upper)]);
    }
  }
  for (
    const forged of [out6(6), { ...out6(5), from: PLAIN }, { ...out6(5), from: "2001:db8:1c0:2:12:6005::" }]
  ) {
    assert.equal(translator.send(ipv6(forged, udp())).counter, "dropSpoofedSource");
  }
  translator.gives(ipv4({ from: REMOTE.ipv4, to: "192.0.2.9" }, udp()), [
    ipv6(hop({ from: REMOTE6, to: "2001:db8:6::9" }), udp()),
  ]);
  assert.throws(() => siit("2001:db8:64::/96"), /no room for a suffix/);
});

test("with a suffix, errors, fragments and hairpins find their node", () => {
  const translator = siit();
  const in4 = reverse(outFrom(SHARED, 133));
  translator.gives(ipv4(in4, icmp(3, 3, 0, ipv4(reverse(in4), udp()))), [
    ipv6(hop(reverse(out6(133))), icmp(1, 4, 0, ipv6(out6(133), udp()))),
  ]);
  translator.gives(ipv6(out6(133), icmp(1, 4, 0, ipv6(reverse(out6(133)), udp()))), [
    ipv4(hop(reverse(in4)), icmp(3, 3, 0, ipv4(in4, udp()))),
  ]);
  const datagram = udp(filler(2000));
  const pieces = translator.pass(fragments(in4, datagram, 2008, 1000).reverse());
  assert.deepEqual(concat(...pieces.map((piece) => piece.subarray(48))), datagram(reverse(out6(133))).bytes);
  const across = { ...out6(5), to: PLAIN, toPort: 134 };
  translator.gives(ipv6(across, udp()), [
    ipv6(hop({ ...across, from: PLAIN, to: "2001:db8:1c0:2:12:7006::" }), udp()),
  ], "packetsHairpinned");
});
