import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseIpv6 } from "../../lib/ip/address.ts";
import { tryParseAddress } from "../../lib/ip/endpoint.ts";
import { formatPrefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { portRanges } from "../../lib/map/port_set.ts";
import { EmbeddingPrefix } from "../../lib/map/rfc6052.ts";
import { judgeLayers } from "../../lib/stun/probe/layers.ts";
import { nat64PrefixesIn } from "../../lib/map/rfc7050.ts";
import { inferPortSet } from "../../lib/stun/probe/port_set.ts";
import { anyIpv6, forAll } from "../support/property.ts";
import { seeded } from "./fixture.ts";
import { Simulation } from "./simulation.ts";

const random = seeded("ports");
const between = (lowest, highest) => lowest + Math.floor(random() * (highest - lowest + 1));
const sample = (next, length = 32) => Array.from({ length }, (_, index) => next(index));
const drawFrom = (ranges) => () => between(...ranges[between(0, ranges.length - 1)]);

test("the port sets that providers use are found exactly", () => {
  for (const [offset, psidLength] of [[6, 8], [4, 8], [6, 6], [6, 4], [6, 2], [4, 6]]) {
    for (let trial = 0; trial < 50; trial++) {
      const psid = between(0, 2 ** psidLength - 1);
      const found = inferPortSet(sample(drawFrom(portRanges({ offset, psidLength }, psid))));
      assert.deepEqual([found.offset, found.psidLength, found.psid], [offset, psidLength, psid]);
      assert.notEqual(found.confidence, "low");
    }
  }
});

test("a single block is only ever a possibility", () => {
  assert.deepEqual(inferPortSet(sample(drawFrom([[4096, 5119]]))), {
    confidence: "low",
    offset: 0,
    psidLength: 6,
    psid: 4,
    portCount: 1024,
  });
  assert.deepEqual(inferPortSet(sample(drawFrom([[4928, 4943]]))), {
    confidence: "low",
    offset: 4,
    psidLength: 8,
    psid: 52,
    portCount: 240,
  });
});

test("no ordinary NAT is taken for a port set", () => {
  const ordinary = {
    random: () => drawFrom([[1024, 65535]]),
    linuxRange: () => drawFrom([[32768, 60999]]),
    dynamicRange: () => drawFrom([[49152, 65535]]),
    configuredRange: () => drawFrom([[20000, 29999]]),
    twoRanges: () => drawFrom([[10000, 10999], [50000, 50999]]),
    evenOnly: () => () => between(512, 32767) * 2,
    counting: (start) => (index) => start + index,
    countingDown: (start) => (index) => start + 40 - index,
    countingInSteps: (start, step = 2 ** between(1, 6)) => (index) => start + index * step,
    countingOnABusyLine: (start) => () => start += between(1, 200),
    countingOnFourCores: (_, starts = sample(() => between(1024, 60000), 4)) => () => starts[between(0, 3)]++,
  };
  for (const [name, allocator] of Object.entries(ordinary)) {
    for (let trial = 0; trial < 300; trial++) {
      const ports = sample(allocator(between(1024, 58000)), [6, 10, 32][trial % 3]);
      assert.equal(inferPortSet(ports), null, `${name}: ${ports}`);
    }
  }
});

test("a shared line gets a larger sample and advice of its own, and an ordinary line does not", async () => {
  const { ipv4, verdict } = await new Simulation({
    choosePort: drawFrom(portRanges({ offset: 4, psidLength: 8 }, 52)),
  }).probe();
  assert.deepEqual([ipv4.sharedAddress, ipv4.portSet.psid, ipv4.sampledPorts.length], ["likely", 52, 32]);
  assert.match(verdict.advice.join(), /only your 240 ports/);
  assert.equal((await new Simulation().probe()).ipv4.sampledPorts.length, 10);
});

test("signs of a second NAT", () => {
  const judge = (
    { local = "192.168.1.2", mapped = ["203.0.113.9"], routers = ["192.168.1.1", "203.0.113.1"], gateway },
  ) => {
    const upstream = routers && { routers: routers.map((router) => router && tryParseAddress(router)) };
    const { carrierGradeNat, doubleNat, signs } = judgeLayers({
      local: tryParseAddress(local),
      mapped: mapped.map(tryParseAddress),
      upstream: upstream ?? undefined,
      gatewayAddress: gateway && tryParseAddress(gateway),
    });
    return [carrierGradeNat, doubleNat, signs.length];
  };
  assert.deepEqual(judge({}), ["no-sign", "no-sign", 0]);
  assert.deepEqual(judge({ routers: null }), ["unknown", "unknown", 0]);
  assert.deepEqual(judge({ routers: ["192.168.1.1", null, "203.0.113.1"] }), ["unknown", "unknown", 0]);
  assert.deepEqual(judge({ routers: ["192.168.1.1", "192.168.0.1"] }), ["no-sign", "possible", 1]);
  assert.deepEqual(judge({ routers: ["192.168.1.1", "100.64.0.1"] }), ["likely", "likely", 1]);
  assert.deepEqual(judge({ routers: ["192.168.1.1", "100.64.0.1"], gateway: "203.0.113.9" }), [
    "no-sign",
    "no-sign",
    0,
  ]);
  assert.deepEqual(judge({ gateway: "192.168.0.5" }), ["no-sign", "likely", 1]);
  assert.deepEqual(judge({ gateway: "100.70.0.5" }), ["likely", "likely", 1]);
  assert.deepEqual(judge({ local: "100.70.0.5", routers: ["100.64.0.1"] }), ["likely", "no-sign", 1]);
  assert.deepEqual(judge({ mapped: ["203.0.113.9", "10.0.0.7"] }), ["no-sign", "likely", 1]);
  assert.deepEqual(judge({ mapped: ["203.0.113.9", "203.0.113.10"] }), ["possible", "no-sign", 1]);
});

test("RFC 7050: a prefix of any length is found, and a hijacked answer gives none", () => {
  forAll(anyIpv6, fc.constantFrom(32, 40, 48, 56, 64, 96), (bits, length) => {
    const prefix = ipv6Prefix((bits | 1n << 125n) & ~(0xffn << 56n), length);
    assert.deepEqual(
      nat64PrefixesIn([0xc00000aa, 0xc00000ab].map((known) => new EmbeddingPrefix(prefix).embed(known))),
      [prefix],
    );
  });
  const found = (...texts) => nat64PrefixesIn(texts.map(parseIpv6)).map(formatPrefix);
  assert.deepEqual(found("2001:db8:c000:aa::c000:aa", "64:ff9b::c000:ab"), [
    "2001:db8:c000:aa::/96",
    "64:ff9b::/96",
  ]);
  assert.deepEqual(found("2001:db8::80", "::ffff:192.0.0.170"), []);
});
