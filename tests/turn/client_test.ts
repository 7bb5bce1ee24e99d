import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint, parseEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { ALGORITHM_ENTRIES, longTermKey } from "../../lib/stun/auth/keys.ts";
import { parseServerUri } from "../../lib/stun/client/uri.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { NONCE, PASSWORD_ALGORITHM, PASSWORD_ALGORITHMS, REALM } from "../../lib/stun/wire/attributes.ts";
import { encodeError } from "../../lib/stun/wire/encode.ts";
import { SERVER_ERROR, UNAUTHENTICATED } from "../../lib/stun/wire/error_codes.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";
import { findServers } from "../../lib/turn/client/discovery.ts";
import { patienceFor } from "../../lib/turn/client/measure.ts";
import { encodeChannelData } from "../../lib/turn/wire.ts";
import { parsed } from "../stun/fixture.ts";
import { PEER, settle, virtualTime, World } from "./simulation.ts";

/** Joins real clients to simulated servers, by address, on the first world's clock. Other addresses are silent. */
function network(worlds, options = {}) {
  const [first] = Object.values(worlds);
  const { clock, pass } = virtualTime(first);
  const delays = [];
  const dial = (target, receiver) => {
    const link = worlds[formatEndpoint(target.endpoint)]?.client();
    const deliver = (frame) => !queueMicrotask(() => receiver.frame(frame));
    const relay = (channel, bytes) =>
      deliver(channel === undefined ? bytes : encodeChannelData(channel, bytes, false));
    if (link) Object.assign(link, { respond: deliver, relay });
    return Promise.resolve({
      local: link?.client,
      send: (frame) => link?.world.server.receive(link, frame, 0),
      close() {},
    });
  };
  const host = (addresses) => addresses.map((text) => ({ protocol: "udp", endpoint: parseEndpoint(text) }));
  const allocateAmong = (...hosts) =>
    TurnClient.allocate(hosts.map(host), {
      username: "alice",
      password: "secret",
      clock: { ...clock, after: (delayMs, action) => (delays.push(delayMs), clock.after(delayMs, action)) },
      ...options,
      dial,
    });
  return { pass, allocate: (...addresses) => allocateAmong(addresses), allocateAmong, delays };
}

const SERVER = "203.0.113.1:3478";

test("for two hours the client keeps its allocation, permissions and channels, through stale nonces", async () => {
  const world = new World({ userhash: true });
  const { pass, allocate } = network({ [SERVER]: world });
  const client = await allocate(SERVER);
  const peers = [PEER, "198.51.100.3:1"].map((text) => parseEndpoint(text));
  await client.bind(peers[0]);
  await client.permit(peers[1]);
  const heard = [];
  client.events = { data: (_, peer) => heard.push(peer), lost: (error) => heard.push(error.status) };
  await pass(7200, 20);
  for (const peer of peers) {
    world.sockets.get(formatEndpoint(client.relayed[0])).datagram(Uint8Array.of(1), peer, 0);
  }
  await settle();
  assert.deepEqual(heard.splice(0), peers);

  world.server.closeAll();
  await pass(600, 20);
  assert.deepEqual(heard, [437]);
});

test("it gets past a silent address, follows a redirect, and deletes what it closes", async () => {
  const [front, back] = [new World({ alternateServer: "192.0.2.2" }), new World()];
  const { pass, allocate } = network({ [SERVER]: front, "192.0.2.2:3478": back });
  const allocating = allocate("[2001:db8::99]:3478", SERVER);
  await pass(0.5, 0.25);
  const client = await allocating;
  assert.deepEqual([formatEndpoint(client.target.endpoint), front.sockets.size, back.sockets.size], [
    "192.0.2.2:3478",
    0,
    1,
  ]);
  await client.close();
  assert.equal(back.sockets.size, 0);
});

test("discovery follows NAPTR to SRV and to addresses, and else tries UDP before TCP", async () => {
  const pointer = (order, flags, service, replacement) => ({
    order,
    preference: 0,
    flags,
    service,
    replacement,
  });
  const zone = {
    "example.org": [pointer(1, "", "RELAY:turn.udp:turn.tcp", "example.net")],
    "example.net": [
      pointer(2, "A", "RELAY:turn.udp", "b.example.net"),
      pointer(1, "S", "RELAY:turn.tcp", "_t.example.net"),
    ],
    // Only the last two are of use, and they rank the same.
    "a.example.net": [
      ...Array(4).fill(pointer(0, "A", "RELAY:turn.sctp", "a.example.net")),
      pointer(0, "U", "RELAY:turn.udp", "a.example.net"),
      pointer(0, "S", "RELAY:turn.udp", "_absent.example.net"),
      pointer(1, "A", "RELAY:turn.tcp", "b.example.net"),
      pointer(1, "A", "RELAY:turn.udp", "b.example.net"),
    ],
  };
  const hosts = { "a.example.net": "192.0.2.1", "b.example.net": "192.0.2.2" };
  const dns = {
    pointers: (name) => Promise.resolve(zone[name] ?? []),
    services: (name) =>
      Promise.resolve(
        name === "_t.example.net" ? [{ name: "a.example.net", port: 80, priority: 0, weight: 1 }] : [],
      ),
    addresses: (name) => Promise.resolve(hosts[name] ? [tryParseAddress(hosts[name])] : []),
  };
  const found = async (uri) =>
    (await findServers(parseServerUri(uri, "turn"), 4, dns)).flat().map((
      { protocol, endpoint, serverName },
    ) => `${protocol} ${formatEndpoint(endpoint)} ${serverName}`);
  assert.deepEqual(await found("turn:example.org"), [
    "tcp 192.0.2.1:80 example.org",
    "udp 192.0.2.2:3478 example.org",
  ]);
  assert.deepEqual(await found("b.example.net"), [
    "udp 192.0.2.2:3478 b.example.net",
    "tcp 192.0.2.2:3478 b.example.net",
  ]);
  assert.deepEqual(await found("a.example.net"), [
    "udp 192.0.2.2:3478 a.example.net",
    "tcp 192.0.2.2:3478 a.example.net",
  ]);
  await assert.rejects(found("c.example.net"), { code: "not-found" });
});

test("a check with a long timeout waits longer for its echoes too", () => {
  assert.deepEqual([1000, 3000, 5000, 20_000].map(patienceFor), [1000, 2000, 2000, 8000]);
});

test("a 437 to any request ends the allocation for the client too", async () => {
  const world = new World();
  const client = await network({ [SERVER]: world }).allocate(SERVER);
  const lost = [];
  client.events = { lost: ({ status }) => lost.push(status) };
  world.server.closeAll();
  await assert.rejects(client.permit(parseEndpoint(PEER)), { status: 437 });
  assert.deepEqual(lost, [437]);
});

test("the longest lifetime that a server can grant does not overflow the client's timer", async () => {
  const world = new World();
  world.reload({}, { maxLifetime: Infinity });
  const { allocate, delays } = network({ [SERVER]: world }, { lifetime: 2 ** 32 - 1 });
  assert.equal((await allocate(SERVER)).lifetime, 2 ** 32 - 1);
  assert.ok(Math.max(...delays) < 2 ** 31);
});

test("after a refusal the next host is tried, and its silence does not hide the refusal", async () => {
  const [full, other] = [new World({ stunOnly: true }), "192.0.2.2:3478"];
  const { pass, allocateAmong } = network({ [SERVER]: full, [other]: new World() });
  assert.equal(formatEndpoint((await allocateAmong([SERVER], [other])).target.endpoint), other);
  const refused = assert.rejects(allocateAmong([SERVER], ["192.0.2.3:3478"]), { status: 403 });
  await pass(100, 1);
  await refused;
});

test("SHA-256 is chosen even where the server lists MD5 first", async () => {
  const offer = field(PASSWORD_ALGORITHMS, [ALGORITHM_ENTRIES.md5, ALGORITHM_ENTRIES.sha256]);
  const world = new World();
  const chosen = [];
  world.server.receive = (link, frame) => {
    chosen.push(parsed(frame).get(PASSWORD_ALGORITHM)?.algorithm);
    link.respond(encodeError(parsed(frame), UNAUTHENTICATED, [field(REALM, "r"), field(NONCE, "n"), offer]));
  };
  await assert.rejects(network({ [SERVER]: world }).allocate(SERVER), { status: 401 });
  assert.deepEqual(chosen, [undefined, 2]);
});

test("nothing is sent to or about a peer that has no permission or is of the other family", async () => {
  const world = new World();
  const client = await network({ [SERVER]: world }).allocate(SERVER);
  const [peer, ipv6] = [PEER, "[2001:db8:9::9]:1"].map((text) => parseEndpoint(text));
  for (const asked of [client.permit(peer, ipv6), client.bind(ipv6)]) {
    await assert.rejects(asked, /not of the relay's address family/);
  }
  client.send(peer, Uint8Array.of(1));
  await client.permit(peer);
  client.send(peer, Uint8Array.of(2));
  assert.deepEqual([world.counters.dropNoPermission, world.sent.map(({ data }) => data)], [0, [[2]]]);
});

test("a Connect is not repeated while it is unanswered, or for ten seconds after a 447", async () => {
  const tcp = { listen: () => Promise.resolve({ close() {} }), connect: () => Promise.reject(new Error()) };
  const world = new World({}, { tcp });
  const { client: link } = world;
  world.client = () => link.call(world, { protocol: "tcp" });
  const client = await network({ [SERVER]: world }, { transport: "tcp" }).allocate(SERVER);
  const connect = () => client.connect(parseEndpoint(PEER)).catch(({ status }) => status ?? "early");
  assert.deepEqual(await Promise.all([connect(), connect()]), [447, "early"]);
  world.pass(9);
  assert.equal(await connect(), "early");
  world.pass(1);
  assert.equal(await connect(), 447);
});

test("a permission whose refresh finds the server busy is asked for again in time", async () => {
  const world = new World();
  const { pass, allocate } = network({ [SERVER]: world });
  const client = await allocate(SERVER);
  await client.permit(parseEndpoint(PEER));
  world.server.receive = (link, frame) => {
    delete world.server.receive;
    const signature = { key: longTermKey("alice", "example.org", "secret", "sha256"), hash: "sha256" };
    link.respond(encodeError(parsed(frame), SERVER_ERROR, [], { signature }));
  };
  await pass(320, 10);
  client.send(parseEndpoint(PEER), Uint8Array.of(1));
  assert.equal(world.sent.length, 1);
});

test("a call outlives its user, whatever a reload does to the algorithms on offer or to userhash", async () => {
  const keyOnly = `bob:0x${"00".repeat(16)}`;
  for (
    const [before, after] of [
      [{}, { user: keyOnly }],
      [{ user: ["alice:secret", keyOnly] }, { user: "bob:secret" }],
      [{}, { user: "bob:secret", userhash: true }],
    ]
  ) {
    const world = new World(before);
    const client = await network({ [SERVER]: world }).allocate(SERVER);
    world.reload(after);
    await client.permit(parseEndpoint(PEER));
    assert.equal(world.counters.authenticationFailures, 0);
  }
});
