import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Packet } from "../../lib/ip/packet.ts";
import { monotonicNow } from "../../lib/os/clock.ts";
import { answerListing, listerOf, Pace } from "../../lib/service/listing.ts";
import { naptTables, portSetTable } from "../../lib/xlat/listing/napt_tables.ts";
import { allocateSamples, readTalkers, Sampler } from "../../lib/xlat/listing/talkers.ts";
import { echo, filler, ipv4, ipv6, tcp, udp } from "../support/packets.ts";
import { ACK, HOST, Nat, POOL, SERVER, SYN } from "./fixture.ts";

function listed(options) {
  const nat = new Nat(options);
  nat.now = monotonicNow();
  const tables = { ...naptTables(nat.config.rules.napt), ...portSetTable(nat.config.rules.napt) };
  return [nat, (table, more = {}) => answerListing(tables, { table, limit: 1000, ...more }, new Pace())];
}

test("sessions and bindings are listed as the packets made them", async () => {
  const [nat, list] = listed({ bind: [`tcp,[${HOST}]:80,${POOL}:8080`] });
  const datagrams = nat.open();
  const stream = nat.open({ port: 2001, serverPort: 443 }, tcp([], { flags: SYN }));
  nat.assertIn(stream, tcp([], { flags: SYN | ACK }));
  const { rows, total } = await list("sessions");
  const ends = (port, flow) => ({ inside: `[${HOST}]:${port}`, outside: `${POOL}:${flow.port}` });
  assert.deepEqual(rows.map((row) => ({ ...row, secondsLeft: Math.ceil(row.secondsLeft / 60) * 60 })), [
    { protocol: "udp", ...ends(2000, datagrams), remote: `${SERVER}:4000`, state: null, secondsLeft: 300 },
    {
      protocol: "tcp",
      ...ends(2001, stream),
      remote: `${SERVER}:443`,
      state: "established",
      secondsLeft: 7200,
    },
  ]);
  assert.equal(total, 2);
  assert.deepEqual((await list("bindings", { filter: "TCP" })).rows, [
    { protocol: "tcp", ...ends(80, { port: 8080 }), kind: "static", sessions: 0 },
    { protocol: "tcp", ...ends(2001, stream), kind: "dynamic", sessions: 1 },
  ]);
});

function crowded() {
  // No filter names one of these ports, which are drawn at random.
  const [nat, list] = listed({ pool: [`${POOL}:50000-59999`] });
  for (let flow = 0; flow < 120; flow++) {
    const ends = {
      host: `2001:db8:${6 + flow % 2}::${(flow * 7919 % 0xffff).toString(16)}`,
      port: 2000 + flow % 5,
      server: `198.51.100.${1 + flow % 12}`,
      serverPort: 4000 + flow * 37 % 120,
    };
    nat.open(ends, flow % 3 ? udp() : tcp([], { flags: SYN }));
  }
  return [nat, list];
}

test("a filter takes addresses, prefixes, ports and words, and all must match", async () => {
  const [, list] = crowded();
  for (
    const [filter, matched] of Object.entries({
      "198.51.100.1": 10,
      "198.51.100.0/30": 30,
      "198.51.100.1:4000": 1,
      "198.51.": 120,
      "2001:DB8:7:": 60,
      "2001:db8:6::/48 tcp": 20,
      "[2001:db8:6::]:2000": 1,
      ":4001": 1,
      "  init ": 40,
      "udp tcp": 0,
      "::/0 0.0.0.0/0": 120,
      "::/8": 0,
      "198.51.100.1:99999": 0,
    })
  ) assert.equal((await list("sessions", { filter, limit: 1 })).matched, matched, filter);
});

test("a search of the records gives the page that a search of their text would", async () => {
  const [, list] = crowded();
  const { rows } = await list("sessions");
  const byText = listerOf(() => rows);
  const request = fc.record({
    filter: fc.constantFrom("", "udp", "2001:db8:7:", "198.51.100.8/29 init", "2003"),
    sort: fc.constantFrom(undefined, "protocol", "inside", "outside", "remote", "state"),
    descending: fc.boolean(),
    offset: fc.nat(130),
    limit: fc.integer({ min: 1, max: 40 }),
  });
  for (const asked of fc.sample(request, { seed: 1, numRuns: 80 })) {
    // Rows that tie may come in either order.
    const outline = (
      { rows, matched, next },
    ) => [rows.map((row) => row[asked.sort ?? "inside"]), matched, !next];
    assert.deepEqual(
      outline(await list("sessions", asked)),
      outline(await byText({ table: "sessions", ...asked }, new Pace())),
      JSON.stringify(asked),
    );
  }
});

test("paging by cursor gives each lasting session once, while others end", async () => {
  const [nat, list] = crowded();
  const lasting = (await list("sessions", { filter: "udp" })).rows.map(({ inside }) => inside);
  const seen = [];
  for (let cursor, page = 0; page === 0 || cursor !== undefined; page++) {
    const { rows, next } = await list("sessions", { limit: 7, cursor });
    seen.push(...rows.filter(({ protocol }) => protocol === "udp").map(({ inside }) => inside));
    cursor = next;
    if (page === 5) nat.wait(250);
  }
  assert.deepEqual([seen, nat.store.sessions.count], [lasting, 80]);
});

test("a long search lets other work run, and ends when its client has gone", async () => {
  const nat = new Nat({ maxSessions: 1_000_000 });
  while (!nat.store.sessions.isFull) nat.store.sessions.take();
  const gone = new AbortController();
  setTimeout(() => gone.abort(), 0);
  const request = { table: "sessions", filter: "tcp", limit: 1 };
  await assert.rejects(
    answerListing(naptTables(nat.config.rules.napt), request, new Pace(gone.signal)),
    /abort/i,
  );
});

test("a port set shows its ports in use, by part and protocol", async () => {
  const [nat, list] = listed({ pool: [`${POOL}:2048-2111`, `${POOL}:6144-6207`] });
  const { port } = nat.open();
  nat.open({ port: 2000, serverPort: 53 });
  nat.open({}, echo());
  const { rows } = await list("ports");
  const sum = (key) => rows.reduce((total, row) => total + row[key], 0);
  assert.deepEqual([rows.length, ...["ports", "tcp", "udp", "icmp"].map(sum)], [64, 128, 0, 1, 1]);
  assert.deepEqual([rows[31].lastPort, rows[32].firstPort], [2111, 6144]);
  assert.equal(rows.find((row) => row.firstPort <= port && port <= row.lastPort).udp, 1);
});

test("talkers are exact when packets are few, near when they are many, and forgotten after 5 seconds", async () => {
  const [memory, packet] = [allocateSamples(), new Packet()];
  const sampler = new Sampler(memory);
  const flow = (from, to, bytes) => [
    ipv6({ from, to: "64:ff9b::1" }, udp(filler(bytes - 48))),
    ipv4({ from: POOL, to }, udp(filler(bytes - 48))),
  ];
  const pass = ([arriving, leaving], time) => {
    packet.load(arriving, time);
    sampler.arrives(packet);
    packet.load(leaving, time);
    sampler.leaves(packet);
  };
  // The clock's 32 bits wrap on the way.
  const start = 2 ** 31 - 12_000;
  const [heavy, light] = [flow(HOST, SERVER, 1000), flow("2001:db8::2", "198.51.100.3", 100)];
  for (let count = 0; count < 10; count++) pass(heavy, start);
  const row = (address, sent, received) => ({
    address,
    bitsPerSecond: sent + received,
    sentBitsPerSecond: sent,
    receivedBitsPerSecond: received,
    packetsPerSecond: 2,
  });
  assert.deepEqual(await readTalkers([memory], start + 1, new Pace()), [
    row(HOST, 16000, 0),
    row(SERVER, 0, 15680),
  ]);

  for (let time = start + 10_000; time < start + 15_000; time += 100) {
    sampler.tick(time);
    for (let count = 0; count < 2000; count++) pass(count % 2 ? heavy : light, time);
  }
  const talkers = await readTalkers([memory], start + 14_999, new Pace());
  assert.deepEqual(talkers.map(({ address }) => address), [HOST, SERVER, "2001:db8::2", "198.51.100.3"]);
  for (const { packetsPerSecond } of talkers) {
    assert.ok(Math.abs(packetsPerSecond - 10_000) < 1500, `${packetsPerSecond}`);
  }
  assert.deepEqual(await readTalkers([memory], start + 20_000, new Pace()), []);
});
