// RFC 7652 between our two sides.
import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeAnnouncement } from "../../lib/pcp/server/messages.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { describe, encode, optionOf, parse, World } from "./auth_fixture.ts";
import { ip, request } from "./server_fixture.ts";

const HANDSHAKE = [
  "C INITIATION 0",
  "S AUTHENTICATION_REQUEST 0",
  "C AUTHENTICATION_REPLY 1",
  "S AUTHENTICATION_REQUEST 1",
  "C AUTHENTICATION_REPLY 2",
  "S AUTHENTICATION_SUCCEEDED 2",
  "C AUTHENTICATION_SUCCEEDED 3",
];

/** A network that changes the first datagram so described. */
function altering(description, change) {
  let isDone = false;
  return (datagram) => {
    if (isDone || describe(datagram) !== description) return [1];
    isDone = true;
    datagram.bytes = encode(change(parse(datagram.bytes)));
    return [1];
  };
}

const without = (...values) => (message) => ({
  ...message,
  options: message.options.filter(({ value }) => !values.includes(value)),
});

test("a client starts a session as in section 3.1.1, maps, and ends it", async () => {
  const world = new World();
  const client = await world.established();
  assert.deepEqual(world.takeLog(), [...HANDSHAKE, "C MAP", "S MAP"]);
  assert.equal(world.mappings[0].path.user, "alice");
  assert.deepEqual(world.gate.details(), { authSessions: 1, authHalfOpen: 0 });
  world.transmit(client.guard.close(world.now)[0], client.path, true);
  await world.run(1);
  assert.deepEqual(world.takeLog(), ["C SESSION_TERMINATED 4", "S SESSION_TERMINATED 3"]);
  assert.deepEqual([world.gate.details().authSessions, world.mappings.length], [0, 1]);
});

test("the server starts a session as in section 3.1.2, and repeats the client's nonce", async () => {
  const world = new World();
  const client = world.client();
  world.transmit(request({ port: 5000 }), client.path, true);
  await world.run(1);
  const [reply, next] = world.log.slice(3, 5).map(({ bytes }) => optionOf(parse(bytes), "NONCE").value);
  assert.equal(next, reply);
  assert.deepEqual(world.mappings, []);
  client.hold(5000);
  await world.run(1);
  assert.deepEqual(world.takeLog(), [
    "C MAP",
    "S MAP AUTHENTICATION_REQUIRED",
    "S AUTHENTICATION_REQUEST 0",
    "C AUTHENTICATION_REPLY 0",
    "S AUTHENTICATION_REQUEST 1",
    "C AUTHENTICATION_REPLY 1",
    "S AUTHENTICATION_SUCCEEDED 2",
    "C AUTHENTICATION_SUCCEEDED 2",
    "C MAP",
    "S MAP",
  ]);
});

test("a wrong password, an untrusted server and another realm each fail, and say why", async () => {
  const world = new World({ realm: "example.net" });
  const clients = [
    world.client("alice:wrong"),
    Object.assign(world.client(), { distrusts: true }),
    world.client("alice:secret", { realm: "example.org" }),
  ];
  for (const client of clients) client.hold(5000);
  await world.run(1);
  assert.deepEqual(clients.map(({ events: [{ result, reason }] }) => [result, reason]), [
    [RESULT.AUTHENTICATION_FAILED, undefined],
    [RESULT.AUTHENTICATION_FAILED, "an unknown authority"],
    [RESULT.AUTHENTICATION_FAILED, 'the server wants a user of "example.net", not of "example.org"'],
  ]);
  assert.deepEqual([world.counters.authFailures, world.counters.authRefusedByClient], [1, 2]);
  assert.deepEqual([world.refusals, world.mappings], [["wrong password"], []]);
  assert.deepEqual(world.gate.details(), { authSessions: 0, authHalfOpen: 0 });
  await world.established("alice:secret", { realm: "Ｅxample.NET" });
});

test("an ID indicator that PRECIS refuses gets no credentials", async () => {
  for (const realm of ["a b", "\u2163"]) {
    const world = new World({ realm });
    const client = world.client();
    client.hold(5000);
    await world.run(1);
    assert.match(client.events[0].reason, /ID indicator is not a valid name/);
    assert.deepEqual(world.mappings, []);
  }
});

test("taking the stronger algorithms out of the offer is detected, and nothing is mapped", async () => {
  const world = new World();
  world.network = altering("S AUTHENTICATION_REQUEST 0", without(7, 14));
  const client = world.client();
  client.hold(5000);
  await world.run(1);
  assert.deepEqual(client.outcomes(), ["DOWNGRADE_ATTACK_DETECTED"]);
  assert.deepEqual([world.counters.authDowngrades, world.mappings, world.gate.details().authSessions], [
    1,
    [],
    0,
  ]);
});

test("without a common algorithm, either side fails the session", async () => {
  for (const description of ["S AUTHENTICATION_REQUEST 0", "C AUTHENTICATION_REPLY 1"]) {
    const world = new World();
    world.network = altering(description, without(5, 7));
    const client = world.client();
    client.hold(5000);
    await world.run(1);
    assert.deepEqual(client.outcomes(), ["AUTHENTICATION_FAILED"]);
  }
});

test("the client discards a wrong nonce and a success with a wrong tag, and takes the real ones", async () => {
  const changing = (type, fields) => (message) => ({
    ...message,
    options: message.options.map((option) => option.type === type ? { ...option, ...fields } : option),
  });
  for (
    const [description, change] of [
      ["S AUTHENTICATION_REQUEST 0", changing("NONCE", { value: 1 })],
      ["S AUTHENTICATION_SUCCEEDED 2", changing("SESSION_LIFETIME", { value: 9 })],
    ]
  ) {
    const world = new World();
    world.network = altering(description, change);
    const client = world.client();
    client.hold(5000);
    await world.run(2);
    assert.equal(world.takeLog().at(-1), description);
    await world.run(3);
    assert.deepEqual([client.outcomes(), world.eap.serial], [["granted"], 1]);
  }
});

test("a slow answer is preceded by an acknowledgement, which stops retransmission", async () => {
  const world = new World();
  world.eap.delay = 5000;
  const client = world.client();
  client.hold(5000);
  await world.run(12);
  assert.deepEqual(world.takeLog(), [
    ...HANDSHAKE.slice(0, 2),
    "C ack 0",
    HANDSHAKE[2],
    "S ack 1",
    HANDSHAKE[3],
    "C ack 1",
  ]);
  await world.run(20);
  assert.deepEqual(client.outcomes(), ["granted"]);
});

test("an EAP packet too long for one message goes in acknowledged sections", async () => {
  const world = new World();
  world.eap.bytes = 2500;
  await world.established();
  assert.deepEqual(world.takeLog().slice(3, 9), [
    "S AUTHENTICATION_REQUEST 1",
    "C ack 1",
    "S AUTHENTICATION_REQUEST 2",
    "C ack 2",
    "S AUTHENTICATION_REQUEST 3",
    "C AUTHENTICATION_REPLY 2",
  ]);
});

test("the client authenticates again before the lifetime ends, with a new key and numbers from 0", async () => {
  const world = new World({ sessionLifetime: 100 });
  const client = await world.established();
  world.takeLog();
  await world.run(80);
  assert.deepEqual(world.takeLog().slice(0, 2), ["C INITIATION 4", "S AUTHENTICATION_REQUEST 3"]);
  client.hold(5001);
  await world.run(1);
  const { keyId, sequence } = optionOf(parse(world.log[0].bytes), "AUTHENTICATION_TAG");
  assert.deepEqual([keyId, sequence, world.takeLog()], [2, 0, ["C MAP", "S MAP"]]);
  await world.run(80);
  assert.deepEqual(world.takeLog(), HANDSHAKE);
  assert.deepEqual([world.counters.loginsAccepted, world.counters.loginsRenewed], [1, 2]);
});

test("a forged success between authentications does not spoil the next one", async () => {
  const world = new World({ sessionLifetime: 100 });
  const client = await world.established();
  const success = parse(world.log.find((sent) => describe(sent) === "S AUTHENTICATION_SUCCEEDED 2").bytes);
  client.guard.receive(encode({ ...success, sequence: 3, options: [] }), world.now);
  await world.run(80);
  assert.equal(world.counters.loginsRenewed, 1);
});

test("if both sides ask to authenticate again, the server gives way", async () => {
  const world = new World({ sessionLifetime: 100 });
  await world.established();
  world.network = () => [];
  await world.run(88);
  assert.equal(world.takeLog().at(-1), "S AUTHENTICATION_REQUEST 3");
  world.network = () => [1];
  await world.run(11);
  assert.deepEqual([world.counters.loginsAccepted, world.counters.loginsRenewed], [1, 1]);
});

test("a session cannot pass to another user", async () => {
  const world = new World({ sessionLifetime: 100 });
  const client = await world.established();
  client.account = "bob:other";
  await world.run(80);
  assert.equal(world.takeLog().at(-1), "S AUTHORIZATION_FAILED 5");
  assert.equal(world.gate.details().authSessions, 0);
});

test("a server that has lost the session says so, and the client starts another", async () => {
  const world = new World();
  const client = await world.established();
  world.startServer({ inheritance: { mappings: world.mappings, epochStart: 1e6 } });
  world.takeLog();
  client.hold(5001);
  await world.run(1);
  assert.deepEqual(world.takeLog(), ["C MAP", "S MAP UNKNOWN_SESSION_ID", ...HANDSHAKE, "C MAP", "S MAP"]);
  assert.equal(world.mappings.length, 2);
});

test("an announcement without a tag is checked by a tagged request (section 3.2)", async () => {
  const world = new World();
  const client = await world.established();
  await world.run(100);
  world.takeLog();
  client.guard.receive(encodeAnnouncement(0), world.now, true);
  await world.run(20);
  assert.deepEqual(world.takeLog(), ["C ANNOUNCE", "S ANNOUNCE"]);
  world.startServer();
  client.guard.receive(encodeAnnouncement(0), world.now, true);
  await world.run(6);
  assert.deepEqual(world.takeLog().slice(0, 3), [
    "C ANNOUNCE",
    "S ANNOUNCE UNKNOWN_SESSION_ID",
    "C INITIATION 0",
  ]);
  assert.equal(world.mappings.length, 1);
});

test("a client that has lost its session starts another from the same port, and keeps its mapping", async () => {
  const world = new World();
  await world.established();
  world.clients.length = 0;
  await world.established();
  assert.deepEqual([world.counters.mappingsCreated, world.counters.mappingsRenewed], [1, 1]);
});

test("news of a moved mapping has a tag", async () => {
  const world = new World();
  const client = await world.established();
  world.gateway.backend.address = ip("192.0.2.99");
  world.gateway.server.reconfigure(world.gateway.policy, world.now);
  world.takeLog();
  await world.run(0.3);
  assert.equal(world.takeLog()[0], "S MAP");
  assert.equal(client.events.at(-1).grant.external.address, ip("192.0.2.99"));
});

test("a reload ends the sessions of a removed user, and of no other", async () => {
  const world = new World();
  const alice = await world.established();
  await world.established("bob:other", { host: "192.168.1.11" });
  delete world.passwords.alice;
  world.takeLog();
  world.gate.reconfigure(world.rules(), world.now);
  await world.run(1);
  assert.deepEqual(world.takeLog(), ["S SESSION_TERMINATED 3", "C SESSION_TERMINATED 4"]);
  assert.equal(world.gate.details().authSessions, 1);
  alice.hold(5001);
  await world.run(1);
  assert.equal(alice.outcomes().at(-1), "AUTHENTICATION_FAILED");
});

test("a client with credentials never asks without a tag, whatever the server is", async () => {
  const servers = {
    UNSUPP_OPCODE: (world) => (bytes) => world.gateway.send(bytes),
    UNSUPP_VERSION: () => () => [Uint8Array.fromHex("0080000100000009")],
  };
  for (const [result, serverIn] of Object.entries(servers)) {
    const world = new World();
    const client = await world.established();
    world.inject = serverIn(world);
    await world.run(4000);
    assert.equal(client.outcomes().at(-1), result);
    for (const { bytes } of world.log.filter(({ isFromClient }) => isFromClient)) {
      assert.ok(parse(bytes).opcode === "AUTHENTICATION" || optionOf(parse(bytes), "AUTHENTICATION_TAG"));
    }
  }
});

test("with loss, duplication and reordering, mappings are made and kept through many keys", async () => {
  for (let seed = 0; seed < 40; seed++) {
    const world = new World({ seed, sessionLifetime: 120 });
    const { random } = world;
    Object.assign(world.eap, { delay: seed % 4 === 0 ? 700 : 0, bytes: seed % 3 === 0 ? 1400 : 20 });
    const delay = () => 1 + random() * (random() < 0.1 ? 5000 : 100);
    world.network = () => random() < 0.15 ? [] : random() < 0.2 ? [delay(), delay()] : [delay()];
    const [alice, mallory] = [world.client(), world.client("bob:guess")];
    for (const port of [5000, 5001, 5002]) alice.hold(port, 200);
    mallory.hold(6000);
    if (seed % 2 === 0) world.transmit(request({ port: 6001 }), alice.path, true);
    await world.run(500);
    assert.ok(world.counters.loginsRenewed > 0, `seed ${seed}`);
    world.network = () => [1];
    await world.run(300);
    const held = world.mappings.map(({ internal, path }) => `${internal.port} ${path.user}`).sort();
    assert.deepEqual(held, ["5000 alice", "5001 alice", "5002 alice"], `seed ${seed}`);
    assert.deepEqual(alice.events.filter(({ kind }) => kind === "refused"), [], `seed ${seed}`);
    assert.deepEqual(new Set(mallory.outcomes()), new Set(["AUTHENTICATION_FAILED"]), `seed ${seed}`);
    assert.ok(world.log.length < 1500, `seed ${seed}: ${world.log.length} datagrams`);
  }
});
