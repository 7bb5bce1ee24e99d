import assert from "node:assert/strict";
import { test } from "node:test";
import { emptyReport } from "../../lib/stun/probe/report.ts";
import { verdictOf } from "../../lib/stun/probe/verdict.ts";
import { watch } from "../../lib/stun/probe/watch.ts";
import { defineAttribute, field, UINT32 } from "../../lib/stun/wire/attribute.ts";
import {
  CHANGE_REQUEST,
  OTHER_ADDRESS,
  RESPONSE_PORT,
  XOR_MAPPED_ADDRESS,
} from "../../lib/stun/wire/attributes.ts";
import { encodeError, encodeSuccess } from "../../lib/stun/wire/encode.ts";
import { UNKNOWN_ATTRIBUTE } from "../../lib/stun/wire/error_codes.ts";
import { at, parsed } from "./fixture.ts";
import { ADDRESS, ANY, BOTH, server, Simulation } from "./simulation.ts";

const NO_NAT = { local: "203.0.113.9" };
const BEHAVIORS = [ANY, ADDRESS, BOTH];
const CONES = { [ANY]: "full-cone", [ADDRESS]: "restricted-cone", [BOTH]: "port-restricted-cone" };

const diagnose = async (options, plan) => (await new Simulation(options).probe(plan)).ipv4;
const behaviorOf = ({ mapping, filtering, classicType }) => [mapping, filtering, classicType];
const when = (attribute, fault) => (reply, request, path) =>
  parsed(request).has(attribute) ? fault(reply, parsed(request), path) : reply;
const refuse = (reply, request, { local, client }) => ({
  ...reply,
  bytes: encodeError(request, UNKNOWN_ATTRIBUTE),
  from: local,
  to: client,
});

test("every mapping with every filter, also with 10% loss, in under 3 seconds and leaving no socket open", async () => {
  for (const mapping of BEHAVIORS) {
    for (const filtering of BEHAVIORS) {
      for (let seed = 0; seed < 8; seed++) {
        const network = new Simulation({ mapping, filtering, seed, loss: seed === 0 ? 0 : 0.1 });
        const { ipv4 } = await network.probe();
        assert.deepEqual(behaviorOf(ipv4), [
          mapping,
          filtering,
          mapping === ANY ? CONES[filtering] : "symmetric",
        ], `seed ${seed}`);
        assert.deepEqual([ipv4.sharedAddress, ipv4.notes, network.sockets.size], ["no-sign", [], 0]);
        assert.ok(network.clock.now() < 3000, `${network.clock.now()} ms`);
      }
    }
  }
});

test("the mapping test opens the filter, so filtering is tested from a socket that has asked one address only", async () => {
  const asked = new Map();
  const spy = (reply, request, { client, local }) => {
    const history = asked.get(client.port) ?? [];
    asked.set(client.port, [...history, { local, isChange: parsed(request).has(CHANGE_REQUEST) }]);
    return reply;
  };
  assert.equal((await diagnose({ servers: [server(1, { tamper: spy })] })).filtering, BOTH);
  const changers = [...asked.values()].filter((history) => history.some(({ isChange }) => isChange));
  const destinations = changers.map((history) =>
    new Set(history.map(({ local }) => `${local.address}:${local.port}`)).size
  );
  assert.deepEqual(destinations.sort(), [1, 4]);
});

test("no NAT does not mean no filter", async () => {
  for (const filtering of BEHAVIORS) {
    const report = await diagnose({ ...NO_NAT, filtering });
    assert.deepEqual([report.nat, ...behaviorOf(report)], [
      false,
      ANY,
      filtering,
      filtering === ANY ? "open-internet" : "symmetric-firewall",
    ]);
  }
  assert.deepEqual(behaviorOf(await diagnose({ ...NO_NAT, servers: [server(1, { alternate: false })] })), [
    ANY,
    "unknown",
    "unknown",
  ]);
});

test("a server that ignores, drops, refuses or half obeys CHANGE-REQUEST leaves filtering unknown", async () => {
  const faults = {
    ignores: (reply, _, { local }) => ({ ...reply, from: local }),
    drops: () => undefined,
    refuse,
    changesOnlyThePort: (reply, _, { local }) => ({
      ...reply,
      from: { ...reply.from, address: local.address },
    }),
  };
  for (const [name, fault] of Object.entries(faults)) {
    for (const mapping of [ANY, BOTH]) {
      for (const filtering of BEHAVIORS) {
        const report = await diagnose({
          mapping,
          filtering,
          servers: [server(1, { tamper: when(CHANGE_REQUEST, fault) })],
        });
        assert.deepEqual(
          behaviorOf(report),
          [mapping, "unknown", mapping === ANY ? "unknown" : "symmetric"],
          `${name} ${filtering}`,
        );
        assert.match(report.notes[0], /^Filtering is unknown: 198.51.100.1:3478 .*CHANGE-REQUEST/);
      }
    }
  }
});

test("an alternate address that is unreachable leaves both unknown, and one that is not public is never asked", async () => {
  const cutOff = (reply, _, { local }) =>
    [local, reply.from].some(({ address }) => address % 2 === 0) ? undefined : reply;
  for (const filtering of BEHAVIORS) {
    const report = await diagnose({ filtering, servers: [server(1, { tamper: cutOff })] });
    assert.deepEqual(behaviorOf(report), ["unknown", "unknown", "unknown"]);
    assert.match(report.notes[0], /198.51.100.2:3479 as its second address, which does not answer/);
  }
  for (
    const other of [
      "10.0.0.2:3479",
      "127.0.0.1:22",
      "0.0.0.0:5",
      "224.0.0.1:5",
      "[2001:db8::1]:5",
      "198.51.100.1:3479",
    ]
  ) {
    const advertise = (reply, request, { client }) => ({
      ...reply,
      bytes: encodeSuccess(parsed(request), [
        field(XOR_MAPPED_ADDRESS, client),
        field(OTHER_ADDRESS, at(other)),
      ]),
    });
    const report = await diagnose({ servers: [server(1, { tamper: advertise })] });
    assert.equal(report.classicType, "unknown");
    assert.match(report.notes[0], /cannot be reached from here|does not differ/, other);
  }
});

test("an answer that requires an unknown attribute is not used (RFC 8489 section 6.3.3)", async () => {
  const adding = (type) => (reply, _, { client }) => ({
    ...reply,
    bytes: encodeSuccess(parsed(reply.bytes), [
      field(XOR_MAPPED_ADDRESS, client),
      field(defineAttribute(type, "NEW", UINT32), 1),
    ]),
  });
  const through = (tamper) => diagnose({ servers: [server(1, { tamper })] });
  const report = await through(adding(0x7ffe));
  assert.deepEqual([report.mappedAddress, report.udp, report.notes], [null, true, [
    "198.51.100.1:3478 answered with unknown required attributes: 0x7ffe.",
  ]]);
  assert.equal((await through(adding(0xfffe))).nat, true);
  assert.match((await through(when(CHANGE_REQUEST, adding(0x7ffe)))).notes[0], /^Filtering is unknown/);
});

test("a server cannot aim the hairpinning test at this host or its network", async () => {
  for (const aim of ["127.0.0.1:53", "192.168.1.1:53", "224.0.0.1:53", "[2001:db8::1]:53"]) {
    // The first answer names the main socket's address, and later ones its neighbour's.
    for (const honestAnswers of [0, 1]) {
      let answers = 0;
      const tamper = (reply, request) =>
        answers++ < honestAnswers
          ? reply
          : { ...reply, bytes: encodeSuccess(parsed(request), [field(XOR_MAPPED_ADDRESS, at(aim))]) };
      const network = new Simulation({ servers: [server(1, { alternate: false, tamper })] });
      const [{ openUdp }, ports] = [network, new Set()];
      network.openUdp = async (...args) => {
        const socket = await openUdp(...args);
        return { ...socket, send: (bytes, to) => ports.add(to.port) && socket.send(bytes, to) };
      };
      assert.deepEqual([(await network.probe()).ipv4.hairpinning, [...ports]], [null, [3478]], aim);
    }
  }
});

test("IPv6 is said to have had no answer only if it had none over any transport", () => {
  const summaryWith = (status, ipv6) =>
    verdictOf({ ...emptyReport("answered"), tcp: true }, { ...emptyReport(status), ...ipv6 }).summary;
  assert.match(summaryWith("no-reply", { udp: false, tcp: false }), /IPv6 is set up but got no answer/);
  assert.doesNotMatch(summaryWith("answered", { tcp: true }), /IPv6/);
  assert.doesNotMatch(summaryWith("no-reply", { udp: false, tcp: true }), /IPv6/);
});

test("one lost packet changes nothing, whichever it is", async () => {
  const stable = ({ mappedAddress: _, localAddress: __, sampledPorts: ___, servers: ____, ...findings }) =>
    findings;
  for (const options of [{ filtering: ANY, hairpins: true }, { filtering: ADDRESS }, { mapping: BOTH }]) {
    const whole = new Simulation(options);
    const expected = stable((await whole.probe()).ipv4);
    for (let lost = 0; lost < whole.packets; lost += lost < 30 ? 1 : 5) {
      assert.deepEqual(
        stable(await diagnose({ ...options, isLost: (index) => index === lost })),
        expected,
        `packet ${lost}`,
      );
    }
  }
});

test("an outage during the filtering test is not taken for a filter", async () => {
  const network = new Simulation({ filtering: ANY });
  network.isLost = () => network.clock.now() > 40;
  assert.equal((await network.probe()).ipv4.filtering, "unknown");
});

test("a broken, dead or slow server gives way to a good one", async () => {
  const broken = server(1, { tamper: when(CHANGE_REQUEST, refuse), delayMs: 1 });
  const network = new Simulation({
    servers: [server(3, { tamper: () => undefined }), broken, server(5, { delayMs: 300 })],
  });
  const { ipv4 } = await network.probe();
  assert.deepEqual([ipv4.classicType, ipv4.server, ipv4.notes], [
    "port-restricted-cone",
    "198.51.100.5:3478",
    [],
  ]);
  assert.deepEqual(ipv4.servers.map(({ status }) => status), ["no-reply", "answered", "answered"]);
});

test("behind a symmetric NAT, a server without RESPONSE-PORT gives a result that says it is less certain", async () => {
  const report = await diagnose({
    mapping: BOTH,
    servers: [server(1, { tamper: when(RESPONSE_PORT, refuse) })],
  });
  assert.deepEqual(behaviorOf(report), [BOTH, BOTH, "symmetric"]);
  assert.match(report.notes[0], /^Filtering is less than certain/);
});

test("without RFC 5780, servers are compared, and the report says what it could not learn", async () => {
  const plain = [1, 3].map((host) => server(host, { alternate: false }));
  const cone = await new Simulation({ servers: plain }).probe();
  assert.deepEqual([...behaviorOf(cone.ipv4), cone.ipv4.alg, cone.verdict.direct], [
    ANY,
    "unknown",
    "unknown",
    false,
    "usually",
  ]);
  assert.match(cone.ipv4.notes[0], /has no second address/);
  const symmetric = await diagnose({ mapping: ADDRESS, servers: plain });
  assert.deepEqual(behaviorOf(symmetric), ["unknown", "unknown", "symmetric"]);
  const alone = await new Simulation({ servers: plain.slice(1) }).probe();
  assert.deepEqual([alone.ipv4.nat, ...behaviorOf(alone.ipv4), alone.verdict.direct], [
    true,
    "unknown",
    "unknown",
    "unknown",
    "unknown",
  ]);
  assert.match(alone.ipv4.notes[1], /^Mapping is unknown/);
});

test("silence is blocked UDP, but a closed port, an error or a lack of servers is not", async () => {
  const silent = { loss: 1 };
  const answersTcp = ({ protocol }) =>
    Promise.resolve(
      protocol === "tcp"
        ? { outcome: "answered", mapped: at("203.0.113.9:5"), local: at("192.168.1.2:5") }
        : { outcome: "refused" },
    );
  const blocked = await new Simulation({ ...silent, tryBinding: answersTcp }).probe();
  assert.deepEqual([
    blocked.ipv4.classicType,
    blocked.ipv4.tcp,
    blocked.ipv4.mappedAddress,
    blocked.verdict.direct,
  ], ["udp-blocked", true, null, "no"]);
  assert.match((await diagnose(silent)).notes[0], /servers may be down/);
  assert.equal(
    (await diagnose({ ...silent, tryBinding: () => Promise.resolve({ outcome: "refused" }) })).classicType,
    "unknown",
  );
  const guarded = await diagnose({
    servers: [server(1, { policy: { authentication: { mechanism: "shared-secret" } } })],
  });
  assert.deepEqual([guarded.classicType, guarded.udp], ["unknown", true]);
  assert.match(guarded.notes[0], /answered 401/);
  const { ipv4, ipv6, verdict } = await new Simulation({ local: "2001:db8::2" }).probe();
  assert.deepEqual([ipv4.status, ipv4.classicType, ipv6.status, verdict.direct], [
    "no-route",
    "unknown",
    "no-server",
    "unknown",
  ]);
});

test("hairpinning, port preservation and the round trip", async () => {
  const report = await diagnose({ hairpins: true, choosePort: (port) => port });
  assert.deepEqual([report.hairpinning, report.portPreservation, report.rttMs], [true, true, 30]);
  assert.deepEqual([(await diagnose({})).hairpinning, (await diagnose({ mapping: BOTH })).hairpinning], [
    false,
    null,
  ]);
  assert.equal((await diagnose({ servers: [server(1, { delayMs: 350 })] })).rttMs, 700);
});

test("a host with only IPv6 reaches IPv4 through its NAT64", async () => {
  const { ipv4, nat64Prefixes } = await new Simulation({
    local: "2001:db8::2",
    dns64: ["64:ff9b::c000:aa", "64:ff9b::c000:ab"],
  }).probe();
  assert.deepEqual([nat64Prefixes, ipv4.viaNat64, ipv4.classicType], [
    ["64:ff9b::/96"],
    "64:ff9b::/96",
    "port-restricted-cone",
  ]);
  assert.equal(ipv4.carrierGradeNat, "likely");
});

test("the lifetime is bracketed in one pass, with loss too, or said to be unknown", async () => {
  const progress = [];
  const lifetime = { longestSeconds: 600, onProgress: ({ tryingSeconds }) => progress.push(tryingSeconds) };
  for (const [seconds, atLeastSeconds, atMostSeconds] of [[30, 28, 32], [120, 115, 125], [3600, 600, null]]) {
    const network = new Simulation({ lifetimeMs: seconds * 1000, loss: 0.1, mapping: BOTH });
    assert.deepEqual((await network.probe({ lifetime })).ipv4.lifetime, { atLeastSeconds, atMostSeconds });
    assert.ok(network.clock.now() < ((atMostSeconds ?? 600) + 6) * 1000);
  }
  assert.deepEqual(progress.slice(0, 3), [1, 2, 3]);
  const ignores = when(RESPONSE_PORT, (reply, _, { client }) => ({ ...reply, to: client }));
  const dying = new Simulation();
  dying.isLost = () => dying.clock.now() > 20_000;
  for (const network of [new Simulation({ servers: [server(1, { tamper: ignores })] }), dying]) {
    const { ipv4 } = await network.probe({ lifetime });
    assert.equal(ipv4.lifetime, null);
    assert.match(ipv4.notes.at(-1), /^The lifetime is unknown/);
  }
});

test("watching reports each change once, and nothing for a quiet lossy line", async () => {
  const network = new Simulation({ loss: 0.1 });
  const stop = new AbortController();
  const script = [[200, { external: "203.0.113.77" }], [300, { filtering: ANY }], [400, { loss: 1 }], [450, {
    loss: 0.1,
  }]];
  for (const [seconds, change] of script) {
    network.clock.after(seconds * 1000, () => Object.assign(network, change));
  }
  network.clock.after(500_000, () => stop.abort());
  const events = [];
  const collect = async () => {
    for await (const { changes } of watch(network, network.plan({ signal: stop.signal }), 5000)) {
      events.push(changes.map(({ key, to }) => `${key} ${to}`));
    }
  };
  await assert.rejects(network.clock.run(collect()), { name: "AbortError" });
  assert.deepEqual(events, [
    [],
    ["ipv4.publicAddress 203.0.113.77"],
    [`ipv4.filtering ${ANY}`, "ipv4.classicType full-cone"],
    ["ipv4.status no-reply", "ipv4.publicAddress null", "ipv4.classicType udp-blocked"],
    ["ipv4.status answered", "ipv4.publicAddress 203.0.113.77", "ipv4.classicType full-cone"],
  ]);
  assert.equal(network.sockets.size, 0);
});
