import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { newTransactionId } from "../../lib/stun/wire/header.ts";
import { restPassword } from "../../lib/turn/server/users.ts";
import { addressBytes, addressText, build, msAllocated, msClient, read } from "./ms_simulation.ts";
import { allocated, codeOf, PEER, START, World } from "./simulation.ts";

const msWorld = (flags = {}) => new World({ msTurn: true, ...flags });
const RAW = Buffer.from([0x40, 0, 0, 1, 7]);
const OTHER = "198.51.100.3:5000";

test("the flows of section 4: the challenge, the allocation, permission, and raw data", async () => {
  const world = msWorld({ externalIp: "192.0.2.20/203.0.113.1", minPort: 55667, maxPort: 55667 });
  const [client, peer] = [msClient(world, { from: "192.0.2.10:54321" }), "192.0.2.30:44556"];
  const challenge = await client.exchange(build(3, { version: 2, quality: 0x00010000 }));
  assert.deepEqual(
    [
      challenge.type,
      challenge.code,
      `${challenge.realm}`,
      addressText(challenge.alternate),
      challenge.integrity,
    ],
    [0x0113, 401, "example.org", "192.0.2.20:3478", undefined],
  );
  client.nonce = challenge.nonce;
  const granted = await client.allocate();
  const mask = [0, 0, ...granted.id.subarray(0, 2), ...granted.id.subarray(0, 4)];
  assert.deepEqual(
    [
      granted.type,
      granted.isSigned,
      addressText(granted.mapped),
      `${granted.realm}`,
      granted.sequence.readUint32BE(20),
    ],
    [0x0103, true, "192.0.2.20:55667", "example.org", 0],
  );
  assert.equal(addressText(granted.xorMapped.map((byte, at) => byte ^ mask[at])), "192.0.2.10:54321");
  client.relayed = ["203.0.113.1:55667"];

  assert.equal(client.hears(peer), undefined);
  assert.deepEqual(client.deliver(client.sendRequest(peer)), { to: peer, data: [97, 98, 99], marks: 0 });
  assert.deepEqual(client.inbox, []);
  const { type, remote, data } = client.hears(peer);
  assert.deepEqual([type, addressText(remote), [...data]], [0x0115, peer, [9]]);
  assert.equal(client.deliver(RAW), undefined);
  const confirmed = await client.activate(peer);
  assert.deepEqual([confirmed.type, confirmed.isSigned], [0x0106, true]);
  assert.deepEqual([client.deliver(RAW), [...client.hears(peer).raw]], [{
    to: peer,
    data: [...RAW],
    marks: 0,
  }, [9]]);
  assert.equal(addressText(client.hears("192.0.2.30:1").remote), "192.0.2.30:1");
  const { packetsToPeers, packetsToClients, dropNoPermission, dropNoDestination } = world.counters;
  assert.deepEqual([packetsToPeers, packetsToClients, dropNoPermission, dropNoDestination], [2, 3, 1, 1]);
});

test("each fault of the digest gets its own code, with a realm and a nonce and no signature", async () => {
  const world = msWorld();
  const client = msClient(world);
  for (
    const [code, attributes] of [
      [432, { username: undefined }],
      [436, { username: "nobody", realm: undefined }],
      [434, { realm: undefined }],
      [435, { nonce: undefined }],
      [438, { nonce: (await msClient(world).exchange(build(3, {}))).nonce }],
      [431, { username: "bob" }],
      [400, { lifetime: "x" }],
      [420, { requestedTransport: 17 }],
    ]
  ) {
    const { code: got, realm, nonce, integrity, unknown } = await client.allocate(attributes);
    assert.deepEqual([got, `${realm}`, nonce.length > 0, integrity], [code, "example.org", true, undefined]);
    assert.equal(unknown?.readUint16BE(0), code === 420 ? 0x19 : undefined);
  }
  assert.deepEqual([world.sockets.size, world.counters.authenticationFailures], [0, 2]);
  world.pass(601);
  assert.equal((await client.allocate()).code, 438);
  assert.equal((await client.allocate({ optional: "ignored" })).code, "success");
});

test("binary, REST and Redis credentials serve, and a call outlives them", async () => {
  const world = msWorld({ msTurnUser: "/wAB:gIGC", staticAuthSecret: "rest", redisUserdb: "ip=127.0.0.1" });
  world.hub.findKey = (name) =>
    name === "away" ? Promise.reject(new Error("Redis is away")) : Promise.resolve(
      name === "carol" ? createHash("md5").update("carol:example.org:secret").digest() : undefined,
    );
  const name = `${START / 1000 + 60}:dave`;
  const rest = { name, password: restPassword("rest", name) };
  const binary = { name: Buffer.from([255, 0, 1]), password: Buffer.from([128, 129, 130]) };
  const [caller] = await Promise.all(
    [rest, binary, { name: "carol" }].map((user) => msAllocated(world, user)),
  );
  assert.deepEqual(
    world.server.listAllocations(0).map(({ account, row }) => `${account} ${row.transport}`).sort(),
    ["base64:/wAB ms-udp", "carol ms-udp", "dave ms-udp"],
  );
  world.pass(100);
  const refused = [rest, { name: "carol", password: "wrong" }, { name: "away" }];
  const answers = await Promise.all(
    [caller, ...refused.map((user) => msClient(world, user))].map((one) => one.allocate()),
  );
  assert.deepEqual(answers.map(({ code }) => code), ["success", 436, 431, 500]);
});

test("requests and data restart the lifetime, silence ends it, and so does a lifetime of 0", async () => {
  const world = msWorld({ maxAllocateLifetime: 500, staleNonce: 0 });
  const client = await msAllocated(world, {}, { lifetime: 9999 });
  const steps = [
    () => client.deliver(client.sendRequest(OTHER)),
    () => client.activate(PEER),
    () => client.deliver(RAW),
  ];
  for (const step of steps) {
    world.pass(499);
    assert.ok(await step());
  }
  world.pass(499);
  assert.ok(client.hears(OTHER));
  const refreshed = await client.allocate({ lifetime: 30, sequence: undefined });
  assert.deepEqual([refreshed.lifetime.readUint32BE(), addressText(refreshed.mapped)], [
    30,
    client.relayed[0],
  ]);
  world.pass(29);
  assert.ok(client.hears(PEER));
  world.pass(1);
  assert.deepEqual([world.sockets.size, world.counters.allocationsExpired], [0, 1]);
  assert.deepEqual([(await client.allocate()).code, (await client.activate(PEER)).code], [437, 437]);

  const leaving = await msAllocated(world);
  const ended = await leaving.allocate({ lifetime: 0 });
  assert.deepEqual([ended.isSigned, ended.lifetime.readUint32BE(), world.sockets.size], [true, 0, 0]);
  assert.deepEqual([await leaving.exchange(leaving.lastFrame), world.sockets.size], [ended, 0]);
});

test("an unnumbered refresh, as libnice sends, may keep the nonce of its allocation", async () => {
  const world = msWorld({ staleNonce: 10 });
  const client = await msAllocated(world);
  world.pass(20);
  const codes = [];
  for (const attributes of [{ sequence: undefined }, {}, { sequence: undefined, nonce: "other" }]) {
    codes.push((await client.allocate(attributes)).code);
  }
  assert.deepEqual(codes, ["success", 438, 438]);
});

test("a replayed Send is dropped, and one that is merely late is not", async () => {
  const world = msWorld();
  const [client, other] = [await msAllocated(world), await msAllocated(world)];
  const numbered = (number) => client.sendRequest(PEER, { sequence: client.sequence(number) });
  const [first, late] = [numbered(1), numbered(745)];
  const passes = (frame) => client.deliver(frame) !== undefined;
  assert.deepEqual(
    [first, first, numbered(1), numbered(1000), late, late, numbered(744), first].map(passes),
    [true, false, false, true, true, false, false, false],
  );
  const strangers = [other.sequence(2000), undefined].map((sequence) =>
    client.sendRequest(PEER, { sequence })
  );
  const tampered = numbered(5000);
  tampered[35] ^= 1;
  const unsigned = build(4, {
    destination: addressBytes(PEER),
    sequence: client.sequence(5000),
    data: "abc",
  });
  assert.deepEqual([...strangers, tampered, unsigned, numbered(1001)].map(passes), [
    false,
    false,
    false,
    false,
    true,
  ]);
  assert.deepEqual([world.counters.dropReplayed, world.counters.authenticationFailures, client.inbox], [
    7,
    2,
    [],
  ]);
});

test("a retransmitted request is answered again, but a replayed or refused one changes nothing", async () => {
  const world = msWorld();
  const client = msClient(world);
  const granted = await client.allocate();
  assert.deepEqual([await client.exchange(client.lastFrame), world.sockets.size], [granted, 1]);
  client.deliver(client.sendRequest(PEER, { sequence: client.sequence(9000) }));
  const confirmed = await client.activate(OTHER);
  const old = client.lastFrame;
  assert.deepEqual([confirmed.code, await client.exchange(old)], ["success", confirmed]);
  await client.activate(PEER);
  assert.equal(await client.exchange(old), undefined);

  const refusals = [
    await client.activate("10.0.0.1:7"),
    await client.activate(OTHER, { destination: undefined }),
    await client.activate(OTHER, { requestedTransport: 17 }),
    await client.exchange(
      build(6, { destination: addressBytes(OTHER), sequence: client.sequence() }, Buffer.alloc(16)),
    ),
  ];
  assert.deepEqual(
    refusals.map(({ type, code, isSigned }) => [type, code, isSigned]),
    [[0x0116, 403, true], [0x0116, 400, true], [0x0116, 420, true], [0x0116, 431, false]],
  );
  assert.equal(client.deliver(RAW).to, PEER);
});

test("a denied peer is denied by Send, by Set Active Destination, inbound, and after a reload", async () => {
  const world = msWorld({ deniedPeerIp: "198.51.100.3" });
  const client = await msAllocated(world);
  for (const peer of [OTHER, "10.0.0.1:7", "127.0.0.1:22", "203.0.113.77:22", "203.0.113.1:3478"]) {
    const outcomes = [
      client.deliver(client.sendRequest(peer)),
      (await client.activate(peer)).code,
      client.hears(peer),
    ];
    assert.deepEqual(outcomes, [undefined, 403, undefined], peer);
  }
  await client.activate(PEER);
  assert.ok(client.deliver(RAW) && client.hears(PEER));
  world.reload({ msTurn: true, deniedPeerIp: "198.51.100.2" });
  assert.deepEqual(
    [client.deliver(RAW), client.deliver(client.sendRequest(PEER)), client.hears(PEER)],
    Array(3).fill(undefined),
  );
});

test("the dialects share quotas and reach each other's relays, but not each other's allocations", async () => {
  const world = msWorld({ userQuota: 2 });
  const [standard, client] = [await allocated(world), await msAllocated(world)];
  const refused = await msClient(world).allocate();
  assert.deepEqual([refused.code, codeOf(await world.client().allocate())], [500, 486]);
  assert.match(`${refused.error}`, /Quota Reached/);

  await standard.bind(0x4000, client.relayed[0]);
  client.deliver(client.sendRequest(standard.relayed[0]));
  standard.send(0x4000);
  assert.deepEqual([standard.inbox.pop().data, [...client.inbox.pop().data]], [[97, 98, 99], [1, 2, 3]]);
  assert.equal(client.send(standard.relayed[0]), undefined);
  const intruder = Object.assign(msClient(world), { allocation: standard.allocation });
  assert.equal((await intruder.allocate({ lifetime: 0 })).code, 437);

  await client.allocate({ lifetime: 0 });
  await allocated(world);
  assert.deepEqual([world.counters.allocationsCreated, world.counters.allocationsMsTurn], [3, 1]);
});

test("what cannot be allocated gets 300 if there is another server, and else 500", async () => {
  const outcome = async (world, options) => {
    const { code, alternate } = await msClient(world, options).allocate();
    return [code, addressText(alternate)];
  };
  assert.deepEqual(await outcome(msWorld({ alternateServer: "192.0.2.2" })), [300, "192.0.2.2:3478"]);
  const full = msWorld({ alternateServer: ["203.0.113.1", "192.0.2.3"] });
  full.bindError = () => "EMFILE";
  assert.deepEqual([await outcome(full), full.counters.refusedNoPort], [[300, "192.0.2.3:3478"], 1]);
  const draining = msWorld();
  draining.reload({ msTurn: true }, { isDraining: true });
  for (
    const [world, options] of [[draining], [msWorld({ noUdpRelay: true })], [msWorld(), {
      from: "[2001:db8::9]:1",
    }]]
  ) {
    assert.deepEqual(await outcome(world, options), [500, undefined]);
  }
});

test("Bandwidth is granted up to max-bps and held to, and the stream type sets a missing DSCP", async () => {
  const world = msWorld({ maxBps: 2000 });
  const client = msClient(world);
  const burst = () =>
    Array.from({ length: 50 }, () => client.deliver(Buffer.alloc(100, 0x80))).filter(Boolean).length;
  assert.equal((await client.allocate({ bandwidth: 8 })).bandwidth.readUint32BE(), 8);
  await client.activate(PEER);
  assert.equal(burst(), 10);
  assert.equal((await client.allocate({ bandwidth: 64, quality: 0x00020000 })).bandwidth.readUint32BE(), 16);
  world.pass(2);
  assert.deepEqual([burst(), world.counters.dropBandwidth], [20, 70]);
  world.pass(2);
  assert.deepEqual([client.deliver(RAW).marks, client.hears(PEER, 1).marks, client.deliver(RAW, 32).marks], [
    136,
    137,
    32,
  ]);
});

test("Binding is answered until there is an active destination, and no peer can speak as the server", async () => {
  const world = msWorld();
  const client = await msAllocated(world);
  const binding = encodeMessage({ method: 1, class: "request", transactionId: newTransactionId() });
  assert.equal((await client.exchange(binding)).raw.readUint16BE(0), 0x0101);
  await client.activate(PEER);
  assert.deepEqual(client.deliver(binding).data, [...binding]);
  const lookalike = build(0x0115, { remote: addressBytes(OTHER), data: "abc" });
  world.sockets.get(client.relayed[0]).datagram(lookalike, parseEndpoint(PEER), 0);
  const { remote, data } = read(client.inbox.pop().bytes);
  assert.deepEqual([addressText(remote), data], [PEER, lookalike]);
});

test("challenges are limited, and without --ms-turn the dialect is malformed", async () => {
  const client = msClient(msWorld());
  for (let count = 0; count < 300; count++) client.deliver(build(3, {}));
  assert.equal(client.inbox.length, 256);
  const standard = new World();
  assert.deepEqual([await msClient(standard).exchange(build(3, {})), standard.counters.dropMalformed], [
    undefined,
    1,
  ]);
});

test("settings that MS-TURN cannot work with are refused", () => {
  for (
    const [flags, cause] of [
      [{ msTurn: false, msTurnUser: "AA==:AA==" }, /no use without ms-turn/],
      [{ msTurnUser: "alice:hunter2!" }, /value is not valid$/],
      [{ msTurnUser: ":AA==" }, /value is not valid$/],
      [{ realm: "é".repeat(65) }, /too long for MS-TURN/],
      [{ noUdp: true, noTcp: true }, /only over plain/],
      [{ stunOnly: true }, /contradicts/],
    ]
  ) assert.throws(() => msWorld(flags), { message: cause });
});
