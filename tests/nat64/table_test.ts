import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { Worker } from "node:worker_threads";
import fc from "fast-check";
import { applyPolicy } from "../../lib/xlat/napt/apply_policy.ts";
import { ticksOf } from "../../lib/xlat/napt/layout.ts";
import { formatStaticBinding, parseStaticBinding } from "../../lib/xlat/napt/policy.ts";
import { formatPoolEntry, parsePoolEntry, Pool } from "../../lib/xlat/napt/pool.ts";
import { checkSavedSessions, encodeSessions, restoreSessions } from "../../lib/xlat/napt/saved_sessions.ts";
import { echo, filler, icmp, ipv4, ipv6, tcp, udp } from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { ACK, configure, embedded, FIN, HOST, Nat, POOL, SERVER, SYN } from "./fixture.ts";

const segment = (flags) => tcp(filler(0), { flags });

/** Another thread's translator on the same table, perhaps under a new policy. */
function onTableOf(nat, options, changes = {}) {
  const config = configure(options);
  const napt = { policy: { ...config.rules.napt.policy, ...changes }, memory: nat.config.rules.napt.memory };
  return Object.assign(new Nat({}, { ...config, rules: { ...config.rules, napt } }), { now: nat.now });
}

function restart(nat, options, downSeconds = 0) {
  const saved = encodeSessions(nat.store, { now: ticksOf(nat.now), unixSeconds: 2 ** 31 - 5 });
  const next = Object.assign(new Nat(options), { now: 77_000 });
  const clocks = { now: ticksOf(next.now), unixSeconds: 2 ** 31 - 5 + downSeconds };
  restoreSessions(
    checkSavedSessions(saved),
    next.store,
    new Pool(next.config.rules.napt.policy.pool),
    clocks,
    assert.fail,
  );
  return next;
}

test("a reload keeps the flows that the new pool and bindings allow, and ends the rest", () => {
  const pool = [`${POOL}:5000-5003`];
  const nat = new Nat({ pool, bind: [`udp,[${HOST}]:53,${POOL}:53`] });
  const wasStatic = nat.open({ port: 53 });
  const flows = [1, 2, 3, 4].map((port) => nat.open({ port })).sort((a, b) => a.port - b.port);
  const bind = [
    `udp,[2001:db8:6::99]:1,${POOL}:5001`,
    `udp,[${HOST}]:${flows[2].out6.fromPort},${POOL}:5002`,
  ];
  const next = onTableOf(nat, { pool: [`${POOL}:5000-5002`], bind });
  assert.equal(applyPolicy(next.store, next.config.rules.napt.policy, ticksOf(nat.now), assert.fail), 3);
  next.assertIn(flows[0]);
  next.assertIn(flows[2]);
  next.assertIn({ in4: flows[1].in4, in6: { ...flows[1].in6, to: "2001:db8:6::99", toPort: 1 } });
  for (const { in4 } of [flows[3], wasStatic]) {
    assert.equal(next.send(ipv4(in4, udp())).counter, "dropNoBinding");
  }

  const moved = onTableOf(next, { pool: ["192.0.2.77"] });
  applyPolicy(moved.store, moved.config.rules.napt.policy, ticksOf(nat.now), assert.fail);
  assert.deepEqual([moved.store.bindings.count, moved.store.hosts.count, moved.open().address], [
    0,
    0,
    "192.0.2.77",
  ]);
});

test("saved sessions come back with their state, less the time that passed", () => {
  const nat = new Nat();
  const [datagrams, connection] = [nat.open(), nat.open({}, segment(SYN)), nat.open({}, echo())];
  nat.assertIn(connection, segment(SYN | ACK));
  const next = restart(nat, { filtering: "address-and-port-dependent" }, 100);
  assert.equal(next.store.sessions.count, 2);
  next.wait(199);
  next.assertIn(datagrams);
  assert.equal(next.wait(6902).length, 1);
  next.assertIn(connection, segment(ACK));

  assert.equal(restart(nat, { pool: ["192.0.2.2"] }).store.sessions.count, 0);
  assert.equal(restart(nat, { maxSessions: 1 }).store.sessions.count, 1);
  assert.equal(restart(nat, { bind: [`udp,[${HOST}]:9,${POOL}:${datagrams.port}`] }).store.sessions.count, 2);
});

test("version 1 of the sessions file opens, and any damage to it is noticed", () => {
  const file = Uint8Array.fromHex(
    "4e41505401000000e8030000010200c088131100026433c6a00f0000b80d0120000006000000000010000000d0071100" +
      "b80b00000000000001000000a5e12ace",
  );
  const nat = new Nat({ filtering: "address-and-port-dependent" });
  const pool = new Pool(nat.config.rules.napt.policy.pool);
  restoreSessions(
    checkSavedSessions(file),
    nat.store,
    pool,
    { now: ticksOf(nat.now), unixSeconds: 1000 },
    assert.fail,
  );
  nat.assertIn({
    in4: { from: SERVER, fromPort: 4000, to: POOL, toPort: 5000 },
    in6: { from: embedded(SERVER), fromPort: 4000, to: HOST, toPort: 2000 },
  });
  forAll(fc.nat(file.length - 1), fc.integer({ min: 1, max: 255 }), (at, flips) => {
    assert.throws(() => checkSavedSessions(file.with(at, file[at] ^ flips)), /sessions|version|checksum/);
    assert.throws(() => checkSavedSessions(file.subarray(0, at)), /sessions|version|cut short|checksum/);
  });
});

test("every binding is logged, and none is made while the log is behind", () => {
  const nat = new Nat({ logBindings: true });
  const flow = nat.open();
  nat.open({ serverPort: 9 });
  nat.wait(301);
  assert.deepEqual(
    nat.store.log.take(9).map((
      { event, time, protocol, inside, outside },
    ) => [event, time, protocol, inside.port, outside.port]),
    [["created", 10_000, 17, 2000, flow.port], ["removed", 13_010, 17, 2000, flow.port]],
  );
  nat.open();
  while (!nat.store.log.isFull) nat.store.log.add(0, new Int32Array(9), 0, 0);
  assert.equal(nat.send(ipv6({ ...flow.out6, fromPort: 1 }, udp())).counter, "dropBindingLogFull");
  nat.wait(301);
  assert.equal(nat.store.bindings.count, 1);
  nat.store.log.take(10);
  nat.wait(1);
  assert.equal(nat.store.bindings.count, 0);
});

test("with shared ports, every port serves each destination, and closed connections give theirs up", () => {
  const options = { pool: [`${POOL}:5000-5009`], bind: [`tcp,[${HOST}]:80,${POOL}:5009`] };
  const nat = onTableOf(new Nat(options), options, { sharePorts: true });
  const flows = [1, 2, 3].flatMap((server) =>
    Array.from(
      { length: 9 },
      (_, index) => nat.open({ port: server * 100 + index, server: `203.0.113.${server}` }, segment(SYN)),
    )
  );
  for (const flow of flows) nat.assertIn(flow, segment(SYN | ACK));
  assert.equal(new Set(flows.map(({ port }) => port)).size, 9);
  assert.equal(nat.send(ipv6({ ...flows[0].out6, fromPort: 1 }, segment(SYN))).counter, "dropPoolExhausted");
  nat.assertOut(flows[4], segment(FIN));
  nat.assertIn(flows[4], segment(FIN));
  assert.equal(nat.open({ port: 1, server: "203.0.113.1" }, segment(SYN)).port, flows[4].port);
});

test("any traffic, mangled or not, throws nothing, and leaves nothing behind once it has timed out", () => {
  const options = { pool: [`${POOL}:5000-5003`], maxSessions: 24, maxSessionsPerHost: 16 };
  const step = fc.tuple(fc.nat(3), fc.nat(3), fc.nat(3), fc.nat(5), fc.nat(200), fc.nat(255));
  const [plain, sharing] = [new Nat(options), onTableOf(new Nat(options), options, { sharePorts: true })];
  forAll(fc.array(step, { minLength: 20, maxLength: 60 }), fc.boolean(), (steps, shares) => {
    const nat = shares ? sharing : plain;
    for (const [way, one, other, kind, at, byte] of steps) {
      const out6 = {
        from: `2001:db8:6::${one + 1}`,
        fromPort: other,
        echoId: other,
        to: embedded(way ? SERVER : POOL),
        toPort: 5000 + byte % 4,
      };
      const in4 = {
        from: SERVER,
        fromPort: 5000 + one,
        to: POOL,
        toPort: 5000 + other,
        echoId: 5000 + other,
      };
      const build = (upper) => way < 3 ? ipv6(out6, upper) : ipv4(in4, upper);
      const packet = build(
        [udp(), udp(), echo(), segment(SYN), segment(byte), icmp(3, 0, 0, build(udp()))][kind],
      );
      nat.send(at < packet.length ? packet.with(at, byte) : packet);
      nat.wait(byte > 240 ? 100 : 0);
    }
    nat.wait(10_000);
    const { sessions, bindings, hosts, peersByOutside } = nat.store;
    assert.deepEqual([sessions.count, bindings.count, hosts.count, peersByOutside.find(sessions.words, 16)], [
      0,
      0,
      0,
      0,
    ]);
  });
  assert.ok(sharing.counters.sessionsSharingPort > 0 && plain.counters.dropPoolExhausted > 0);
});

test("pools and bindings read back as they are printed", () => {
  const port = fc.integer({ min: 1, max: 65535 });
  forAll(fc.nat(255), port, port, fc.constantFrom("tcp", "udp", "icmp"), (host, one, other, protocol) => {
    const pool = `192.0.2.${host}/32:${Math.min(one, other)}-${Math.max(one, other)}`;
    assert.equal(formatPoolEntry(parsePoolEntry(pool)), pool);
    const binding = `${protocol},[2001:db8::${host + 1}]:${one},192.0.2.${host}:${other}`;
    assert.equal(formatStaticBinding(parseStaticBinding(binding, 6)), binding);
  });
});

test("two threads that race to open the same flows agree on every port", async () => {
  const nat = new Nat({ maxSessions: 8000 });
  const workerData = { config: nat.config, flows: 8000, arrived: new Int32Array(new SharedArrayBuffer(4)) };
  const workers = [0, 1].map(() =>
    new Worker(new URL("./racing_worker.ts", import.meta.url), { workerData })
  );
  const [[one], [other]] = await Promise.all(workers.map((worker) => once(worker, "message")));
  await Promise.all(workers.map((worker) => worker.terminate()));
  assert.deepEqual(one, other);
  assert.deepEqual([new Set(one).size, nat.store.sessions.count], [8000, 8000]);
});
