import assert from "node:assert/strict";
import { test } from "node:test";
import { Throttle } from "../../lib/pcp/server/throttle.ts";
import fc from "fast-check";
import { formatPrefix, parsePrefix } from "../../lib/ip/prefix.ts";
import { REMOVE_FILTERS } from "../../lib/pcp/wire/options.ts";
import { forAll } from "../support/property.ts";
import {
  EXTERNAL,
  filter,
  Gateway,
  HOST,
  ip,
  NEIGHBOUR,
  PREFER_FAILURE,
  read,
  request,
  TCP,
  thirdParty,
} from "./server_fixture.ts";

const has = (actual, expected) =>
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, actual[key]])), expected);
const hex = (text) => Uint8Array.fromHex(text.replaceAll(" ", ""));
const changed = (bytes, at, value) => bytes.with(at, value);

test("a mapping is made, renewed, and ends with its lifetime", () => {
  const gateway = new Gateway();
  has(gateway.ask({ port: 5000, suggest: 6000 }), {
    result: "SUCCESS",
    external: `${EXTERNAL}:6000`,
    lifetime: 600,
  });
  gateway.wait(599);
  has(gateway.ask({ port: 5000, suggest: 7000 }), { externalPort: 6000, lifetime: 600, epoch: 599 });
  gateway.wait(599);
  assert.equal(gateway.backend.carried.size, 1);
  gateway.wait(1);
  assert.equal(gateway.backend.carried.size, 0);
  assert.deepEqual([1, 2 ** 32 - 1].map((lifetime) => gateway.ask({ port: 1, lifetime }).lifetime), [
    120,
    86400,
  ]);
});

test("only the nonce that made a mapping renews or deletes it, and no answer reveals that nonce", () => {
  const gateway = new Gateway();
  gateway.ask({ port: 5000, nonce: 0xa7 });
  gateway.wait(100);
  for (const lifetime of [600, 0]) {
    const [reply] = gateway.send(request({ port: 5000, nonce: 2, lifetime }));
    has(read(reply), { result: "NOT_AUTHORIZED", lifetime: 500 });
    assert.ok(!reply.includes(0xa7));
  }
  has(gateway.ask({ port: 0, protocol: 0, nonce: 2, lifetime: 0 }), { result: "SUCCESS" });
  has(gateway.ask({ port: 9, count: 1, lifetime: 0 }), { result: "SUCCESS", portSet: undefined });
  assert.equal(gateway.backend.carried.size, 1);
  for (let twice = 0; twice < 2; twice++) {
    has(gateway.ask({ port: 5000, nonce: 0xa7, lifetime: 0 }), {
      result: "SUCCESS",
      lifetime: 0,
      external: "0.0.0.0:0",
    });
    assert.equal(gateway.backend.carried.size, 0);
  }
});

test("requests are checked in the order of RFC 6887 section 8.2, and a refusal changes nothing", () => {
  const gateway = new Gateway();
  const good = request({ port: 5000 });
  const resultOf = (bytes, from = HOST) => gateway.send(bytes, from).map((reply) => reply[3]);
  assert.deepEqual(resultOf(good.subarray(0, 1)), []);
  assert.deepEqual(resultOf(changed(changed(good, 0, 9), 1, 0x81)), []);
  assert.deepEqual(resultOf(changed(good, 0, 1).subarray(0, 8)), [1]);
  assert.deepEqual(resultOf(good.subarray(0, 20)), []);
  assert.deepEqual(resultOf(good.subarray(0, 56), NEIGHBOUR), [3]);
  assert.deepEqual(resultOf(changed(good, 1, 99), NEIGHBOUR), [12]);
  assert.deepEqual(resultOf(changed(good, 1, 99)), [4]);
  const unknown = (code) => ({ type: "unknown", code, data: new Uint8Array(4) });
  for (
    const [result, fields] of [
      ["UNSUPP_OPTION", { options: [unknown(99)] }],
      ["UNSUPP_PROTOCOL", { protocol: 132 }],
      ["UNSUPP_PROTOCOL", { port: 0 }],
      ["UNSUPP_PROTOCOL", { port: 0, protocol: 0 }],
      ["MALFORMED_REQUEST", { protocol: 0 }],
      ["MALFORMED_REQUEST", { protocol: 0, count: 1 }],
      ["MALFORMED_OPTION", { options: [PREFER_FAILURE] }],
      ["MALFORMED_OPTION", { count: 0 }],
      ["MALFORMED_OPTION", { count: 2, suggest: 6000, options: [PREFER_FAILURE] }],
      ["MALFORMED_OPTION", { options: [filter("2001:db8::/32")] }],
      ["MALFORMED_REQUEST", { remote: "198.51.100.2:0" }],
      ["MALFORMED_REQUEST", { remote: "127.0.0.1:80" }],
      ["MALFORMED_REQUEST", { remote: "[2001:db8::1]:80" }],
      ["NOT_AUTHORIZED", { from: "10.0.0.1" }],
    ]
  ) assert.equal(gateway.ask({ port: 5000, ...fields }).result, result, JSON.stringify(Object.keys(fields)));
  assert.equal(gateway.backend.carried.size, 0);
  has(gateway.ask({ port: 5000, options: [unknown(200)] }), { result: "SUCCESS", options: [] });
});

test("a suggested port that is taken, forbidden or resting is replaced, or refused under PREFER_FAILURE", () => {
  const gateway = new Gateway();
  gateway.backend.busyPorts.add(51820);
  gateway.ask({ from: NEIGHBOUR, port: 6000 });
  gateway.ask({ from: NEIGHBOUR, port: 6001 });
  gateway.ask({ from: NEIGHBOUR, port: 6001, lifetime: 0 });
  const exactly = (suggest, more = {}) =>
    gateway.ask({ port: 80, suggest, options: [PREFER_FAILURE], ...more }).result;
  [6000, 6001, 51820, 80, 5350, 5351].forEach((suggest, index) => {
    assert.equal(exactly(suggest), "CANNOT_PROVIDE_EXTERNAL");
    has(gateway.ask({ port: 2000 + index, suggest }), { result: "SUCCESS", externalPort: 2000 + index });
  });
  assert.equal(exactly(7000, { suggestAddress: "192.0.2.99" }), "CANNOT_PROVIDE_EXTERNAL");
  assert.equal(exactly(6000, { protocol: TCP }), "SUCCESS");
  gateway.wait(120);
  assert.deepEqual([exactly(6001), exactly(6002)], ["SUCCESS", "CANNOT_PROVIDE_EXTERNAL"]);
});

test("THIRD_PARTY is for the configured hosts, and leads only inside", () => {
  const gateway = new Gateway({ thirdParty: [parsePrefix(HOST)] });
  const ask = (from, host) => gateway.ask({ from, port: 5000, options: [thirdParty(host)] });
  assert.equal(ask(NEIGHBOUR, HOST).result, "UNSUPP_OPTION");
  assert.equal(ask(HOST, HOST).result, "MALFORMED_REQUEST");
  assert.equal(ask(HOST, "198.51.100.2").result, "NOT_AUTHORIZED");
  has(ask(HOST, NEIGHBOUR), { result: "SUCCESS", options: [thirdParty(NEIGHBOUR)] });
  assert.deepEqual([...gateway.backend.carried.keys()], [`17 ${NEIGHBOUR}:5000`]);
});

test("filters add up, survive a renewal, are cleared by length 0, and have a cap", () => {
  const gateway = new Gateway();
  const after = (...options) => [
    gateway.ask({ port: 5000, options }).result,
    ...[...gateway.backend.carried.values()][0].filters.map(({ prefix }) => formatPrefix(prefix)),
  ];
  const [one, two] = ["198.51.100.0/24", "203.0.113.9/32"];
  assert.deepEqual(after(filter(one)), ["SUCCESS", one]);
  assert.deepEqual(after(filter(two), filter(one)), ["SUCCESS", one, two]);
  assert.deepEqual(after(), ["SUCCESS", one, two]);
  const many = Array.from({ length: 15 }, (_, port) => filter(one, port + 1));
  assert.deepEqual(after(...many), ["EXCESSIVE_REMOTE_PEERS", one, two]);
  assert.deepEqual(after(REMOVE_FILTERS, filter(two)), ["SUCCESS", two]);
});

test("quotas cut a port set short, and then refuse", () => {
  const gateway = new Gateway({ maxPortsPerHost: 4, maxPorts: 6 });
  gateway.ask({ port: 4000, remote: "198.51.100.2:53" });
  assert.deepEqual(gateway.ask({ port: 5000, count: 9 }).portSet, [5000, 3]);
  has(gateway.ask({ port: 6000 }), { result: "USER_EX_QUOTA", lifetime: 30 });
  assert.equal(gateway.ask({ port: 5000, count: 3 }).result, "SUCCESS");
  assert.deepEqual(gateway.ask({ from: NEIGHBOUR, port: 5000, count: 9 }).portSet, [5000, 2]);
  assert.equal(gateway.ask({ from: NEIGHBOUR, port: 6000 }).result, "NO_RESOURCES");
});

test("PEER learns a running flow, shares a MAP's port, and is never shortened", () => {
  const gateway = new Gateway();
  const remote = "198.51.100.2:443";
  gateway.backend.flows.set(4000, { external: { address: ip(EXTERNAL), port: 61000 }, isStatic: false });
  has(gateway.ask({ port: 4000, remote, suggest: 7000 }), { result: "SUCCESS", externalPort: 61000 });
  has(gateway.ask({ port: 4000, remote, lifetime: 0 }), { result: "SUCCESS", lifetime: 600 });
  assert.equal(gateway.ask({ port: 4000, remote, nonce: 2 }).result, "NOT_AUTHORIZED");
  assert.equal(gateway.ask({ port: 4000, nonce: 2, suggest: 7000 }).externalPort, 61000);
  gateway.ask({ port: 4000, nonce: 2, lifetime: 0 });
  assert.equal(gateway.backend.carried.size, 1);

  gateway.ask({ port: 5000, count: 4, suggest: 6000 });
  assert.equal(gateway.ask({ port: 5002, remote, suggest: 7000 }).result, "CANNOT_PROVIDE_EXTERNAL");
  assert.equal(gateway.ask({ port: 5002, remote }).externalPort, 6002);
  assert.equal(gateway.ask({ port: 9, remote, suggest: 6001 }).result, "CANNOT_PROVIDE_EXTERNAL");
});

test("an IPv6 host gets a pinhole at its own address and port", () => {
  const from = "2001:db8:6::10";
  const gateway = new Gateway();
  has(gateway.ask({ from, port: 22, suggest: 2222 }), { result: "SUCCESS", external: `${from}:22` });
  assert.equal(
    gateway.ask({ from, port: 23, suggest: 2323, options: [PREFER_FAILURE] }).result,
    "CANNOT_PROVIDE_EXTERNAL",
  );
});

test("RFC 7753 section 5.1: a partial grant", () => {
  const gateway = new Gateway({ maxPortsPerHost: 32, ports: [37056, 37087] });
  has(gateway.ask({ port: 50000, count: 100 }), {
    internalPort: 50000,
    external: "192.0.2.3:37056",
    portSet: [50000, 32],
  });
});

test("RFC 7753 section 5.2: discovery of a stateless mapping, which nobody else gets or deletes", () => {
  const gateway = new Gateway({ statics: [{ host: ip(HOST), ports: [26624, 28671] }] });
  gateway.backend.address = ip("192.0.2.5");
  gateway.reconfigure();
  const discovery = { protocol: 0, port: 1, count: 65535 };
  has(gateway.ask(discovery), {
    protocol: 0,
    internalPort: 1,
    external: "192.0.2.5:26624",
    portSet: [26624, 2048],
  });
  has(gateway.ask({ port: 27000 }), { externalPort: 27000, portSet: undefined, lifetime: 2 ** 32 - 1 });
  assert.equal(gateway.ask({ port: 27000, lifetime: 0 }).result, "NOT_AUTHORIZED");
  assert.equal(gateway.ask({ ...discovery, from: NEIGHBOUR }).result, "UNSUPP_PROTOCOL");
  assert.notEqual(gateway.ask({ from: NEIGHBOUR, port: 27000 }).externalPort, 27000);
});

test("RFC 7753 sections 5.3 and 6.3: an overlapping request renews what it overlaps", () => {
  const gateway = new Gateway({ ports: [1, 65535] });
  gateway.ask({ port: 100 });
  gateway.ask({ port: 101, count: 99, suggest: 201 });
  const replies = gateway.askAll({ port: 100, count: 100, lifetime: 900 });
  assert.deepEqual(
    replies.map((each) => [each.internalPort, each.externalPort, each.portSet, each.lifetime]),
    [
      [100, 100, undefined, 900],
      [101, 201, [101, 99], 900],
    ],
  );
  gateway.ask({ port: 1, count: 10 });
  has(gateway.ask({ port: 5, count: 10 }), { internalPort: 5, portSet: [1, 10] });
  gateway.ask({ port: 100, count: 100, lifetime: 0 });
  assert.equal(gateway.backend.carried.size, 1);
});

test("a port set keeps parity, takes the longest free run, and ends at port 65535", () => {
  const gateway = new Gateway({ ports: [2000, 2011] });
  gateway.backend.busyPorts.add(2003);
  has(gateway.ask({ port: 7001, count: 20, parity: true, suggest: 2004 }), {
    externalPort: 2005,
    portSet: [7001, 7],
  });
  assert.deepEqual(gateway.ask({ port: 65534, count: 9 }).portSet, [65534, 2]);
  has(gateway.ask({ port: 8000, count: 9 }), { result: "SUCCESS", portSet: undefined });
});

test("NAT-PMP is answered in the bytes of RFC 6886, and cannot touch PCP's mappings", () => {
  const gateway = new Gateway();
  gateway.wait(5);
  const answers = (sent, expected, from = HOST) =>
    assert.deepEqual(gateway.send(hex(sent), from), [hex(expected)]);
  answers("0000", "0080 0000 00000005 c0000203");
  answers("0002 0000 1f90 1f91 0000003c", "0082 0000 00000005 1f90 1f91 0000003c");
  // The same port of the other protocol is kept for the same host.
  answers("0001 0000 2000 1f91 0000003c", "0081 0000 00000005 2000 2000 0000003c", NEIGHBOUR);
  assert.equal(gateway.ask({ port: 0x1f90, protocol: TCP, nonce: 0 }).result, "NOT_AUTHORIZED");
  gateway.ask({ port: 0x3000, protocol: TCP, nonce: 0 });
  answers("0002 0000 3000 0000 00000000", "0082 0002 00000005 3000 0000 00000000");
  answers("0002 0000 0000 0000 00000000", "0082 0000 00000005 0000 0000 00000000");
  assert.deepEqual([...gateway.backend.carried.keys()], [`17 ${NEIGHBOUR}:8192`, `6 ${HOST}:12288`]);
  answers("0009 0000", "0089 0005");
});

test("whatever arrives, the device holds what the table does, and no external port has two hosts", () => {
  const small = fc.integer({ min: 0, max: 9 });
  const step = fc.record({
    from: fc.constantFrom(HOST, NEIGHBOUR),
    port: small,
    suggest: small,
    nonce: fc.constantFrom(1, 1, 2),
    lifetime: fc.constantFrom(0, 120, 300),
    count: fc.option(small, { nil: undefined }),
    remote: fc.constantFrom(undefined, undefined, "198.51.100.2:9"),
    damage: fc.option(fc.tuple(fc.nat(59), fc.nat(255)), { freq: 2 }),
    moves: fc.constantFrom(false, false, false, true),
  });
  forAll(fc.array(step, { maxLength: 15 }), (steps) => {
    const gateway = new Gateway({ ports: [1, 12], maxPortsPerHost: 8 });
    for (const { damage, moves, ...fields } of steps) {
      const replies = gateway.send(
        damage ? changed(request(fields), ...damage) : request(fields),
        fields.from,
      );
      assert.ok(replies.every(({ length }) => length <= 1100));
      if (moves) {
        gateway.backend.address++;
        gateway.reconfigure();
      }
      gateway.wait(40);
      const owners = new Map();
      for (const { protocol, internal, external, portCount } of gateway.backend.carried.values()) {
        for (let offset = 0; offset < portCount; offset++) {
          const [name, owner] = [
            `${protocol} ${external.port + offset}`,
            `${internal.address} ${internal.port + offset}`,
          ];
          assert.equal(owners.get(name) ?? owner, owner);
          owners.set(name, owner);
        }
      }
      assert.equal(gateway.backend.carried.size, gateway.server.table.all.size);
    }
    assert.deepEqual(gateway.failures, []);
  });
});

test("NAT-PMP's delete of all ports deletes what it may, and is refused if a static one stays", () => {
  const gateway = new Gateway({ statics: [{ host: ip(HOST), ports: [7000, 7001] }] });
  gateway.send(Uint8Array.fromHex("00010000138813880000003c"));
  assert.equal(gateway.server.table.portCount, 1);
  const [reply] = gateway.send(Uint8Array.fromHex("000100000000000000000000"));
  assert.deepEqual([reply[3], gateway.server.table.portCount], [2, 0]);
});

test("a host with 200 failures is ignored for the rest of the second, and no other is", () => {
  const throttle = new Throttle();
  let admitted = 0;
  for (; admitted < 1000 && throttle.admits(1, 0); admitted++) throttle.failed(1);
  assert.deepEqual([admitted, throttle.admits(2, 999), throttle.admits(1, 999)], [200, true, false]);
  assert.equal(throttle.admits(1, 1000), true);
});
