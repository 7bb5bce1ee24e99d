import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint, parseEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { parseServerUri } from "../../lib/stun/client/uri.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";
import { findServers } from "../../lib/turn/client/discovery.ts";
import { encodeChannelData } from "../../lib/turn/wire.ts";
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
  const allocate = (...addresses) =>
    TurnClient.allocate([addresses.map((text) => ({ protocol: "udp", endpoint: parseEndpoint(text) }))], {
      username: "alice",
      password: "secret",
      clock: { ...clock, after: (delayMs, action) => (delays.push(delayMs), clock.after(delayMs, action)) },
      ...options,
      dial,
    });
  return { pass, allocate, delays };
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
  await assert.rejects(found("c.example.net"), { code: "not-found" });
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
