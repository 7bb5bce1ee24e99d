import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { defineAttribute, field, FLAG } from "../../lib/stun/wire/attribute.ts";
import { ALTERNATE_SERVER, UNKNOWN_ATTRIBUTES, XOR_MAPPED_ADDRESS } from "../../lib/stun/wire/attributes.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { newTransactionId } from "../../lib/stun/wire/header.ts";
import { restPassword } from "../../lib/turn/server/users.ts";
import { RelayPorts } from "../../lib/turn/server/relay_ports.ts";
import * as wire from "../../lib/turn/wire.ts";
import { allocated, codeOf, PEER, START, World } from "./simulation.ts";

const family = (code) => field(wire.REQUESTED_ADDRESS_FAMILY, code);
const DUAL = field(wire.ADDITIONAL_ADDRESS_FAMILY, 2);
const PAIR = field(wire.EVEN_PORT, true);
const portOf = (client) => parseEndpoint(client.relayed[0]).port;
const tryAllocate = async (world, options, ...fields) =>
  codeOf(await world.client(options).allocate(...fields));

test("a retransmitted Allocate gets the same answer, and another one 437", async () => {
  const world = new World();
  const client = world.client();
  const first = await client.allocate(PAIR);
  assert.deepEqual(first.get(XOR_MAPPED_ADDRESS), client.client);
  assert.deepEqual((await client.exchange(client.lastFrame)).bytes, first.bytes);
  assert.equal(codeOf(await client.allocate()), 437);
  assert.equal(world.sockets.size, 1);
});

test("each fault of an Allocate request has its error code", async () => {
  const world = new World({ listeningIp: "203.0.113.1" });
  const token = field(wire.RESERVATION_TOKEN, new Uint8Array(8));
  const transport = (protocol) => field(wire.REQUESTED_TRANSPORT, protocol);
  for (
    const [code, ...fields] of [
      [442, transport(132)],
      [400, transport(6)],
      [420, field(defineAttribute(0x7777, "", FLAG), true)],
      [400, token, PAIR],
      [400, token, family(1)],
      [508, token],
      [400, family(1), DUAL],
      [400, PAIR, DUAL],
      [400, field(wire.ADDITIONAL_ADDRESS_FAMILY, 1)],
      [400, field(defineAttribute(wire.LIFETIME.type, "", FLAG), true)],
      [440, family(2)],
      [440, family(9)],
    ]
  ) assert.equal(await tryAllocate(world, {}, ...fields), code);
  assert.equal(codeOf(await world.client().request(wire.Method.allocate)), 400);
  assert.equal(await tryAllocate(world, { from: "[2002:c000:201::1]:9" }), 403);
  assert.equal(world.sockets.size, 0);

  const withoutDf = await new World({}, { controlsHeaders: false }).client().allocate(
    field(wire.DONT_FRAGMENT, true),
  );
  assert.deepEqual(withoutDf.get(UNKNOWN_ATTRIBUTES), [0x001a]);
});

test("other requests need the allocation and its user", async () => {
  const world = new World();
  assert.equal(codeOf(await world.client().refresh(600)), 437);
  const client = await allocated(world);
  client.name = "bob";
  assert.equal(codeOf(await client.refresh(0)), 441);
  Object.assign(client, { name: "alice", password: "wrong" });
  assert.equal(codeOf(await client.refresh(0)), 401);
  assert.equal(world.sockets.size, 1);
});

test("an allocation lasts as granted, and data does not prolong it", async () => {
  const world = new World({ maxAllocateLifetime: 1800 });
  const client = await allocated(world);
  const granted = async (asked) => (await client.refresh(asked)).get(wire.LIFETIME);
  assert.deepEqual([await granted(5), await granted(99999), await granted(700)], [600, 1800, 700]);
  world.pass(699);
  await client.permit(PEER);
  assert.ok(client.send(PEER));
  world.pass(1);
  assert.deepEqual(
    [world.sockets.size, world.counters.allocationsExpired, codeOf(await client.refresh(600))],
    [0, 1, 437],
  );
});

test("a reserved port is the next one, is given out once, and is held for 30 seconds", async () => {
  const world = new World({ minPort: 50001, maxPort: 50003 });
  const first = world.client();
  const token = field(wire.RESERVATION_TOKEN, (await first.allocate(PAIR)).get(wire.RESERVATION_TOKEN));
  assert.deepEqual([portOf(first), portOf(await allocated(world))], [50002, 50001]);
  assert.equal(await tryAllocate(world, {}), 508);
  world.pass(29);
  const second = await allocated(world, {}, token);
  assert.deepEqual([portOf(second), await tryAllocate(world, {}, token)], [50003, 508]);

  for (const client of [first, second]) await client.refresh(0);
  const unclaimed = field(wire.RESERVATION_TOKEN, (await first.allocate(PAIR)).get(wire.RESERVATION_TOKEN));
  world.pass(30);
  assert.deepEqual([await tryAllocate(world, {}, unclaimed), portOf(await allocated(world))], [508, 50003]);
});

test("the halves of a dual allocation end separately, and a missing half is explained", async () => {
  const world = new World();
  const client = await allocated(world, {}, DUAL);
  const peer6 = "[2001:db8:9::2]:5000";
  assert.equal(await client.permit(PEER, peer6), "success");
  await client.refresh(0, family(1));
  assert.deepEqual([client.send(PEER), client.send(peer6).to, await client.permit(PEER)], [
    undefined,
    peer6,
    443,
  ]);
  assert.equal(codeOf(await client.refresh(600, family(1))), 443);

  const half = await new World({ listeningIp: "203.0.113.1" }).client().allocate(DUAL);
  assert.deepEqual([
    half.class,
    half.get(wire.ADDRESS_ERROR_CODE).family,
    half.get(wire.ADDRESS_ERROR_CODE).code,
  ], ["success", 6, 440]);
});

test("ports that others hold are passed over, and no descriptor left is 508", async () => {
  const world = new World({ minPort: 50000, maxPort: 50009, totalQuota: 1 });
  world.bindError = () => "EMFILE";
  assert.equal(await tryAllocate(world, {}), 508);
  world.bindError = (address) => address.endsWith("7") ? undefined : "EADDRINUSE";
  assert.equal(portOf(await allocated(world)), 50007);
});

test("quotas count by user, also across REST names, and hold for allocations made before them", async () => {
  const rest = (name) => ({ name, password: restPassword("s", name) });
  const expiry = START / 1000 + 60;
  const world = new World({ staticAuthSecret: "s" });
  const carol = await allocated(world, rest(`${expiry}:carol`));
  world.reload({ staticAuthSecret: "s", userQuota: 1, totalQuota: 2 });
  assert.equal(await tryAllocate(world, rest(`carol:${expiry + 1}`)), 486);
  await allocated(world);
  assert.equal(await tryAllocate(world, { name: "bob" }), 486);
  await carol.refresh(0);
  assert.equal(await tryAllocate(world, { name: "bob" }), "success");

  const narrow = new World({ maxBps: 1000, bpsCapacity: 1999 });
  assert.deepEqual([await tryAllocate(narrow, {}), await tryAllocate(narrow, {})], ["success", 486]);
});

test("REST credentials work under any secret until they expire, and a call outlives both", async () => {
  const name = `${START / 1000 + 60}:carol`;
  // From `openssl dgst -sha1 -hmac old -binary | base64`.
  assert.equal(restPassword("old", "1800000060:carol"), "0+acE+165S1qPdvdDEMzyb+4lfU=");
  const [old, fresh] = ["old", "new"].map((secret) => ({ name, password: restPassword(secret, name) }));
  const world = new World({ staticAuthSecret: ["old", "new"] });
  const call = await allocated(world, old);
  world.reload({ staticAuthSecret: "new" });
  assert.deepEqual([await tryAllocate(world, old), await tryAllocate(world, fresh)], [401, "success"]);
  world.pass(60);
  assert.equal(await tryAllocate(world, fresh), 401);
  await call.refresh(3600);
  world.pass(3000);
  assert.equal(codeOf(await call.refresh(600)), "success");
});

test("clients are redirected in turn once authenticated, and refused while draining", async () => {
  const world = new World({ alternateServer: ["192.0.2.1", "192.0.2.2:99"] });
  const alternate = async () => formatEndpoint((await world.client().allocate()).get(ALTERNATE_SERVER));
  assert.deepEqual([await alternate(), await alternate()], ["192.0.2.1:3478", "192.0.2.2:99"]);
  const call = await allocated(world, { protocol: "tls" });
  world.reload({}, { isDraining: true });
  assert.deepEqual([await tryAllocate(world, {}), codeOf(await call.refresh(600))], [403, "success"]);
});

test("challenges are small and limited by source, but real clients are not held up", async () => {
  const world = new World();
  const forged = world.client({ from: "192.0.2.200:9" });
  const request = encodeMessage({
    method: wire.Method.allocate,
    class: "request",
    transactionId: newTransactionId(),
  });
  for (let count = 0; count < 1000; count++) world.server.receive(forged, request, 0);
  assert.deepEqual([forged.inbox.length, world.counters.challengesSuppressed, world.server.isIdle], [
    256,
    744,
    true,
  ]);
  assert.ok(forged.inbox[0].bytes.length <= 112);
  world.pass(1);
  for (let count = 0; count < 300; count++) await allocated(world);
});

test("a request of an unknown method gets no answer", async () => {
  const world = new World();
  assert.deepEqual([await world.client().request(0x0f0), world.counters.dropMalformed], [undefined, 1]);
});

test("a dead thread's ports are freed at once, and its reservations in 30 seconds", () => {
  const world = new World({ minPort: 50000, maxPort: 50005 });
  const [dead, alive] = [1, 2].map((thread) => new RelayPorts(world.relays, thread));
  const [opened, , claimed, unclaimed] = Array.from({ length: 4 }, () => dead.take(0, "any"));
  dead.open(opened, 17);
  const [token] = [claimed, unclaimed].map((port) => dead.reserve(port));
  alive.open(alive.take(0, "any"), 17);
  alive.take(0, "any");
  const freePorts = () => Array.from({ length: 6 }, () => alive.take(0, "any")).filter(Boolean).length;

  world.server.reclaimPorts(1);
  world.pass(29);
  assert.deepEqual([freePorts(), alive.redeem(token)], [2, claimed]);
  world.pass(1);
  assert.equal(freePorts(), 1);
});
