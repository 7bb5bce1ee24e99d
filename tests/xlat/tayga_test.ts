import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { ipv6ToWords } from "../../lib/ip/address.ts";
import { describePacket } from "../../lib/ip/describe.ts";
import { HEADROOM, Packet } from "../../lib/ip/packet.ts";
import { parseIpv4Prefix } from "../../lib/ip/prefix.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import { formatTaygaConf, parseMapFile, parseTaygaConf } from "../../lib/xlat/tayga/conf.ts";
import { formatDynamicMap, parseDynamicMap } from "../../lib/xlat/tayga/dynamic_map.ts";
import { allocateLeases, LeaseTable, MOST_LEASES } from "../../lib/xlat/tayga/leases.ts";
import { combineMaps, completeConf, configureTayga } from "../../lib/xlat/tayga/settings.ts";
import { executable, ROOT, run, scratch } from "../support/cli.ts";
import { filler, icmp, ipv4, ipv6, raw, u16, udp } from "../support/packets.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

const BASE = "tun-device nat64\nipv4-addr 192.168.255.1\n";
const PREFIXED = `${BASE}prefix 2001:db8:64::/96\n`;
const SERVER = "2001:db8:64::808:808";
const read = (text) => completeConf(parseTaygaConf(text, "/t.conf"), "/t.conf", 2);

/** Gives what the translator sends for a packet at a time in seconds, or the counter of its drop. */
function translator(text, leases = undefined, mapFile = "") {
  const conf = read(text);
  const config = configureTayga(conf, combineMaps(conf, parseMapFile(mapFile, "maps")), leases, 1500);
  const sent = [];
  const core = new Translator(
    config,
    allocateSharedState(),
    XLAT_COUNTERS.allocate(),
    (out) => sent.push(describePacket(out)),
  );
  return (bytes, seconds = 0) => {
    const packet = Object.assign(new Packet(), {
      start: HEADROOM,
      end: HEADROOM + bytes.length,
      time: seconds * 1000,
    });
    packet.bytes.set(bytes, HEADROOM);
    const counter = XLAT_COUNTERS.names[core.translate(packet)];
    const lines = sent.splice(0);
    return counter.startsWith("drop") ? counter : lines.join("; ");
  };
}

const from = (host, to = SERVER) => ipv6({ from: `2001:db8:6::${host}`, to }, udp());
const to = (host, upper = udp()) => ipv4({ from: "8.8.8.8", to: `192.168.255.${host}` }, upper);

test("workers share leases, which last 7,440 seconds from their last use and are then given to others", () => {
  const leases = allocateLeases(parseIpv4Prefix("192.168.255.0/30"));
  const [one, other] = [translator(PREFIXED, leases), translator(PREFIXED, leases)];
  assert.equal(one(to(2)), "dropUnmappedDestination");
  assert.equal(one(from("f", "2001:db8:9::1")), "dropUnmappedDestination");
  assert.match(one(from("a")), /^UDP 192.168.255.2:/);
  assert.match(other(from("b")), /^UDP 192.168.255.3:/);
  // The pool's first address and the translator's own are not for hosts.
  assert.equal(one(from("c"), 7439), "dropPoolExhausted");
  assert.match(other(to(2), 7439), /> \[2001:db8:6::a\]/);
  assert.equal(one(to(3), 7440), "dropUnmappedDestination");
  assert.match(one(from("c"), 7440), /^UDP 192.168.255.3:/);
  assert.equal(other(from("b"), 7441), "dropPoolExhausted");
  assert.match(other(from("c"), 99_000), /^UDP 192.168.255.3:/);
  assert.match(one(to(3), 99_001), /> \[2001:db8:6::c\]/);
});

test("a router's error takes no lease, no host can pose as a leased one, and a new map ends a lease", () => {
  const leases = allocateLeases(parseIpv4Prefix("192.168.255.0/24"));
  const before = translator(PREFIXED, leases);
  assert.match(before(from("a")), /^UDP 192.168.255.128:/);
  const quoted = ipv6({ from: SERVER, to: "2001:db8:6::a" }, udp());
  assert.match(
    before(ipv6({ from: "2001:db8:5::1", to: SERVER }, icmp(3, 0, 0, quoted))),
    /^ICMP 192.168.255.1 > 8.8.8.8/,
  );
  assert.equal(before(ipv6({ from: "2001:db8:64::c0a8:ff80", to: SERVER }, udp())), "dropUnmappedSource");
  const after = translator(PREFIXED, leases, "map 192.168.255.128 2001:db8:6::b");
  assert.match(after(to(128)), /> \[2001:db8:6::b\]/);
  assert.match(after(from("a")), /^UDP 192.168.255.129:/);
});

test("the pool is bounded, and never lends one address to two hosts", () => {
  const lease = (table, host, now) => {
    const pair = { ipv4: 0, ipv6: ipv6ToWords(BigInt(host)) };
    return table.toIpv4(pair, now, true) ? pair.ipv4 : undefined;
  };
  const large = new LeaseTable(allocateLeases(parseIpv4Prefix("10.0.0.0/8")), () => false);
  const pair = { ipv4: 0, ipv6: new Int32Array(4) };
  while (large.toIpv4(pair, 0, true)) pair.ipv6[3]++;
  assert.equal(large.count, MOST_LEASES);

  forAll(fc.array(fc.tuple(fc.nat(12), fc.nat(3000)), { minLength: 30, maxLength: 60 }), (steps) => {
    const memory = allocateLeases(parseIpv4Prefix("10.0.0.0/30"));
    const views = [0, 1].map(() => new LeaseTable(memory, () => false));
    const active = new Map();
    let now = 0;
    for (const [host, wait] of steps) {
      now += wait;
      for (const [other, { used }] of active) if (now - used >= 7440) active.delete(other);
      const address = lease(views[wait % 2], host, now);
      if (active.has(host)) assert.equal(address, active.get(host).address);
      else if (active.size === 3) assert.equal(address, undefined);
      else assert.ok(address && [...active.values()].every((other) => other.address !== address));
      if (address) active.set(host, { address, used: now });
    }
  });
});

test("wkpf-strict, udp-cksum-mode and offlink-mtu take effect", () => {
  const map = "map 192.168.255.2 2001:db8:6::a\n";
  const wellKnown = `${BASE}${map}prefix 64:ff9b::/96\n`;
  assert.equal(translator(wellKnown)(from("a", "64:ff9b::a00:1")), "dropNonGlobalAddress");
  assert.match(translator(`${wellKnown}wkpf-strict OFF`)(from("a", "64:ff9b::a00:1")), /> 10.0.0.1:/);
  const unsummed = to(2, raw(17, [...u16(1), ...u16(2), ...u16(8), 0, 0]));
  assert.equal(translator(PREFIXED + map)(unsummed), "dropUdpZeroChecksum");
  for (const mode of ["calc", "fwd"]) {
    assert.match(translator(`${PREFIXED}${map}udp-cksum-mode ${mode}`)(unsummed), /^UDP/);
  }
  assert.match(translator(PREFIXED + map)(to(2, udp(filler(1300)))), /fragment/);
  assert.doesNotMatch(
    translator(`${PREFIXED}${map}offlink-mtu 1400`)(to(2, udp(filler(1300)))),
    /fragment|drop/,
  );
  assert.equal(translator(`${BASE}${map}ipv6-addr 2001:db8::1`)(to(2)), "dropUnmappedSource");
  assert.match(
    translator(`${BASE}${map}prefix 2001:db8:1:2:ffff::/96`)(to(2)),
    /\[2001:db8:1:2:ffff:0:808:808\]/,
  );
});

test("dynamic.map and tayga.conf read back as they are written", () => {
  forAll(
    fc.array(fc.record({ ipv4: anyIpv4, ipv6: anyIpv6, lastUse: fc.nat() }, { noNullPrototype: true })),
    (leases) => {
      assert.deepEqual(parseDynamicMap(formatDynamicMap(leases)), { leases, badLines: [] });
    },
  );
  const lines = [
    ...["MAP 10.0.0.0/24 2001:db8::/120 # lab", "map-file m", "Dynamic-Pool\t10.1.0.0/16", "data-dir /d"],
    ...[
      "tun-ip 10.2.0.1/24",
      "tun-ip 2001:db8:2::1",
      "tun-route ::/0",
      "log DROP dyn",
      "workers 0",
      "tun-up 1",
    ],
  ];
  forAll(fc.shuffledSubarray(lines), (chosen) => {
    const text = formatTaygaConf(read(PREFIXED + chosen.join("\n")));
    assert.equal(formatTaygaConf(read(text)), text);
    for (const line of chosen) assert.match(text, new RegExp(`^${line.split(/\s/)[0]} `, "im"));
  });
});

test("a wrong tayga.conf is refused by its line", () => {
  for (
    const [text, message] of [
      [`${PREFIXED}dynamic-pol 10.0.0.0/8`, /line 4: unknown directive/],
      [`${PREFIXED}prefix 64:ff9b::/96`, /line 4: prefix is already set \(.* line 3\)/],
      [`${PREFIXED}map 10.0.0.1`, /line 4: map takes two values/],
      [`${PREFIXED}map 192.168.255.1 2001:db8::1`, /line 4: .* own address/],
      [`${PREFIXED}dynamic-pool 10.0.0.1/32`, /line 4: .* cannot be a pool/],
      [`${PREFIXED}data-dir here`, /line 4: .* absolute/],
      [`${PREFIXED}log all`, /line 4: "all"/],
      [`${BASE}map 10.0.0.1 2001:db8::1`, /ipv6-addr is needed/],
      [BASE, /no prefix and no map/],
      ["", /tun-device is missing/],
    ]
  ) assert.throws(() => translator(text), { code: "invalid-input", message });
});

test("-c recognises a tayga.conf, and flags that cannot work are refused", () => {
  using files = scratch();
  const xlat = (...args) => run([executable(), "xlat", ...args]);
  const conf = files.file(
    "my tayga.conf",
    Buffer.from(`\ufeff${PREFIXED}strict-frag-hdr on`.replaceAll("\n", "\r\n"), "utf16le"),
  );
  const checked = xlat("-c", conf, "--check");
  assert.match(checked.stdout, /^ipv6-addr 2001:db8:64::c0a8:ff01$/m);
  assert.match(checked.stderr, /line 4: strict-frag-hdr has no effect/);
  for (
    const [args, message] of [
      [["siit", "-c", conf], `Run: sudo natkit xlat tayga --nodetach -c '${conf}'`],
      [["-c", join(ROOT, "examples/siit.toml"), "--check"], "natkit xlat siit -c"],
      [["tayga", "-c", conf, "--check", "-r"], "has no data-dir"],
      [["tayga", "-c", conf, "--check", "-u", "no-such-user"], "does not exist"],
      [["tayga", "-c", join(ROOT, "examples/tayga.conf"), "--check", "-r"], "cannot confine root"],
      [["tayga", "-c", conf, "--check", "--mktun", "--rmtun"], "cannot go with"],
      [["tayga", "-c", files.file("absent")], "no such file"],
    ]
  ) {
    const { status, stderr } = xlat(...args);
    assert.deepEqual([status, stderr.includes(message)], [2, true], stderr);
  }
});
