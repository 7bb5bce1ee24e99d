// What an authenticating server refuses, and how much it will hold and send.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { chooseSuite } from "../../lib/pcp/auth/algorithms.ts";
import { ESTABLISHED_CAPS, HALF_OPEN_CAPS } from "../../lib/pcp/auth/session_table.ts";
import { TransportKey } from "../../lib/pcp/auth/transport_key.ts";
import { RESULT, resultName } from "../../lib/pcp/wire/results.ts";
import { mustRun } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { describe, encode, mskOf, optionOf, parse, pathOf, World } from "./auth_fixture.ts";
import { HOST, ip, request } from "./server_fixture.ts";

const resultsOf = (replies) => replies.map((bytes) => resultName(parse(bytes).result));
const sent = (world, description) => world.log.findLast((each) => describe(each) === description).bytes;

const initiation = (host, nonce, more = {}) =>
  encode({
    opcode: "AUTHENTICATION",
    result: RESULT.INITIATION,
    lifetime: 0,
    clientAddress: ip(host),
    sessionId: 0,
    sequence: 0,
    options: [{ type: "NONCE", value: nonce }],
    ...more,
  });

const PYTHON = `
import hmac, struct, sys
digest, message = sys.argv[1], bytes.fromhex(sys.argv[2])
key = hmac.digest(bytes(range(64)), b"IETF PCP" + struct.pack("!III", 0x01020304, 0xa1b2c3d4, 3), digest)
size = len(key) // 2
for tag in struct.pack("!BBHIII", 5, 0, 12 + size, 0x01020304, 0, 3), struct.pack("!BBHI", 6, 0, 4 + size, 3):
    print((message + tag + hmac.digest(key, message + tag + bytes(size), digest)[:size]).hex())`;

testNeeding(["python3"], "the key and both tags are those that Python computes from the RFC", () => {
  const [message, msk] = [request({ port: 5000 }), Uint8Array.from({ length: 64 }, (_, at) => at)];
  for (const [digest, prf, mac] of [["sha256", 5, 12], ["sha512", 7, 14]]) {
    const suite = chooseSuite([{ type: "PRF", value: prf }, { type: "MAC_ALGORITHM", value: mac }]);
    const key = new TransportKey({ suite, msk, sessionId: 0x01020304, nonce: 0xa1b2c3d4, keyId: 3 });
    assert.deepEqual(
      [key.tagCommon(message).toHex(), key.tagPa(message).toHex()],
      mustRun(["python3", "-c", PYTHON, digest, message.toHex()]).trim().split("\n"),
    );
  }
});

test("requests without a tag, and NAT-PMP, change nothing", async () => {
  const world = new World();
  await world.established();
  const [{ expires }] = world.mappings;
  for (
    const fields of [{ port: 5000, lifetime: 0 }, { port: 5000 }, { port: 1, remote: "198.51.100.2:53" }]
  ) {
    assert.equal(resultsOf(world.inject(request(fields)))[0], "AUTHENTICATION_REQUIRED");
  }
  for (const text of ["000100001389138900000e10", "000100000000000000000000"]) {
    assert.equal(world.inject(Uint8Array.fromHex(text))[0][3], 2);
  }
  assert.deepEqual(world.mappings.map((mapping) => mapping.expires), [expires]);
  assert.equal(world.counters.requestsUnauthenticated, 5);
});

test("a replay changes nothing: the latest request gets its answer again, and an older one none", async () => {
  const world = new World();
  const client = await world.established();
  const [map, answer, [{ expires }]] = [sent(world, "C MAP"), sent(world, "S MAP"), world.mappings];
  await world.run(10);
  const answers = Array.from({ length: 50 }, () => world.inject(map)).flat();
  assert.deepEqual([answers, world.mappings[0].expires], [Array(4).fill(answer), expires]);
  assert.deepEqual(resultsOf(world.inject(map, pathOf(HOST, 4001))), ["UNKNOWN_SESSION_ID"]);
  client.hold(5000, 0);
  await world.run(5);
  assert.deepEqual([world.inject(map), world.mappings, world.counters.authReplays], [[], [], 51]);

  world.network = () => [];
  client.hold(5000);
  client.guard.receive(answer, world.now);
  client.guard.receive(encode({ ...parse(answer), options: [] }), world.now);
  assert.deepEqual(client.outcomes(), ["granted", "deleted"]);
});

test("no changed bit of a tagged request or of a termination has any effect", async () => {
  const world = new World();
  const client = await world.established();
  client.hold(5001);
  const [[map], [termination]] = [client.guard.poll(world.now), client.guard.close(world.now)];
  for (const bytes of [map, termination]) {
    for (let bit = 0; bit < 8 * bytes.length; bit++) {
      world.inject(bytes.map((byte, at) => at === bit >> 3 ? byte ^ 1 << bit % 8 : byte));
    }
  }
  const untagged = parse(termination);
  world.inject(encode({ ...untagged, options: [] }));
  world.inject(encode({ ...untagged, options: [{ ...untagged.options[0], mac: new Uint8Array() }] }));
  assert.deepEqual([world.mappings.length, world.gate.details().authSessions], [1, 1]);
  assert.ok(world.counters.authBadTags > 2 * 256);
  assert.deepEqual(resultsOf([map, termination].flatMap((bytes) => world.inject(bytes))), [
    "SUCCESS",
    "SESSION_TERMINATED",
  ]);
});

test("another user cannot renew or delete a mapping, even from its host and with its nonce", async () => {
  const world = new World();
  await world.established();
  const bob = world.client("bob:other");
  for (const [port, lifetime] of [[5000, 600], [5000, 0], [0, 0]]) {
    bob.hold(port, lifetime);
    await world.run(1);
  }
  assert.deepEqual(bob.outcomes(), ["NOT_AUTHORIZED", "NOT_AUTHORIZED", "deleted"]);
  assert.deepEqual(world.mappings.map(({ path }) => path.user), ["alice"]);
});

test("a sequence number near its end makes the server ask for a new key (section 3.4)", async () => {
  const world = new World();
  await world.established();
  const { sessionId } = parse(sent(world, "S AUTHENTICATION_REQUEST 0"));
  const inputs = Buffer.from("IETF PCP............");
  [sessionId, optionOf(parse(world.log[0].bytes), "NONCE").value, 1].forEach((value, at) =>
    inputs.writeUInt32BE(value, 8 + 4 * at)
  );
  const tag = {
    type: "AUTHENTICATION_TAG",
    sessionId,
    sequence: 2 ** 32 - 2 ** 16,
    keyId: 1,
    mac: new Uint8Array(32),
  };
  const bytes = request({ port: 5001, options: [tag] });
  const key = createHmac("sha512", mskOf(1)).update(inputs).digest();
  bytes.set(createHmac("sha512", key).update(bytes).digest().subarray(0, 32), bytes.length - 32);
  assert.deepEqual(resultsOf(world.inject(bytes)), ["SUCCESS"]);
  world.takeLog();
  await world.run(1);
  assert.deepEqual(world.takeLog().slice(0, 2), ["S AUTHENTICATION_REQUEST 3", "C AUTHENTICATION_REPLY 4"]);
  assert.equal(world.counters.loginsRenewed, 1);
});

test("half-open sessions are capped, expire, and do not push out a client that answers", async () => {
  const world = new World();
  world.eap.delay = 400;
  const client = world.client();
  client.hold(5000);
  await world.run(0.5);
  for (let nonce = 0; nonce < 100; nonce++) world.inject(initiation(HOST, nonce));
  assert.equal(world.gate.details().authHalfOpen, HALF_OPEN_CAPS.perSource);
  for (let count = 0; count < 1000; count++) {
    const host = `192.168.${2 + (count >> 8)}.${count & 255}`;
    world.inject(initiation(host, 1), pathOf(host));
  }
  assert.equal(world.gate.details().authHalfOpen, HALF_OPEN_CAPS.total);
  assert.equal(world.counters.authHalfOpenDropped, 1101 - HALF_OPEN_CAPS.total);
  await world.run(61);
  assert.deepEqual([client.outcomes(), world.gate.details()], [["granted"], {
    authSessions: 1,
    authHalfOpen: 0,
  }]);
  assert.equal(world.counters.authTimeouts, HALF_OPEN_CAPS.total - 1);
});

test("a source's oldest session gives way to its newest, and abandoned ones expire", async () => {
  const world = new World({ sessionLifetime: 200 });
  for (let count = 0; count <= ESTABLISHED_CAPS.perSource; count++) await world.established();
  assert.deepEqual([world.gate.details().authSessions, world.counters.authSessionsEvicted], [64, 1]);
  assert.ok(world.takeLog().includes("S SESSION_TERMINATED 3"));
  world.clients.length = 0;
  await world.run(201);
  assert.equal(world.gate.details().authSessions, 0);
});

test("an address that never answers gets at most four times what it sent, and nothing later", async () => {
  const announce = encode({ opcode: "ANNOUNCE", lifetime: 0, clientAddress: ip(HOST), options: [] });
  for (const bytes of [initiation(HOST, 1), request({ port: 5000 }), announce]) {
    const world = new World({ realm: "a".repeat(64) });
    const size = world.inject(bytes).reduce((sum, { length }) => sum + length, 0);
    assert.ok(size > 0 && size <= 4 * bytes.length, `${size} for ${bytes.length}`);
    await world.run(100);
    assert.deepEqual(world.log, []);
  }
});

test("a malformed PA message is refused, and no damaged message makes either side throw", async () => {
  const world = new World();
  const unknown = { type: "unknown", code: 100, data: new Uint8Array() };
  assert.deepEqual(
    [{ options: [] }, { sequence: 1 }, { options: [unknown] }, { sessionId: 9 }]
      .flatMap((more) => resultsOf(world.inject(initiation(HOST, 1, more)))),
    ["MALFORMED_REQUEST", "MALFORMED_REQUEST", "UNSUPP_OPTION", "UNKNOWN_SESSION_ID"],
  );
  for (let seed = 0; seed < 150; seed++) {
    const noisy = new World({ seed, sessionLifetime: 8 });
    const { random } = noisy;
    noisy.network = (datagram) => {
      const at = Math.floor(random() * 3 * datagram.bytes.length);
      datagram.bytes = datagram.bytes.map((byte, index) => index === at ? random() * 24 : byte);
      return [1];
    };
    noisy.client().hold(5000);
    await noisy.run(30);
    assert.ok(noisy.mappings.every(({ internal, path }) => internal.port === 5000 && path.user === "alice"));
  }
});
