import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { openTurnRelay } from "../../lib/turn/api.ts";
import { MsTurnClient } from "../../lib/turn/client/ms_client.ts";
import { encodeHello, SERVER_HELLO } from "../../lib/turn/ms_wire/framing.ts";
import { addressBytes, build, read } from "./ms_simulation.ts";
import { PEER, settle, START, virtualTime, World } from "./simulation.ts";

const SERVER = "203.0.113.1:3478";
const msWorld = (flags = {}) => new World({ msTurn: true, ...flags });

/** A server is a world, or a function from a frame to its answer. `sent` has all that the client sends. */
function network(servers, timekeeper = servers[SERVER]) {
  const { clock, pass } = virtualTime(timekeeper);
  const sent = [];
  const dial = ({ endpoint }, receiver) => {
    const server = servers[formatEndpoint(endpoint)];
    const deliver = (frame) => frame && queueMicrotask(() => receiver.frame(frame));
    const link = server.client?.();
    if (link) Object.assign(link, { local: endpoint, respond: deliver, relay: (_, bytes) => deliver(bytes) });
    const send = (frame) => {
      sent.push({ at: clock.now() - START, frame: Buffer.from(frame) });
      if (link) server.server.receive(link, frame, 0);
      else deliver(server(frame));
    };
    return Promise.resolve({ send, close() {} });
  };
  const allocate = ({ to = SERVER, protocol = "udp", ...options } = {}) =>
    MsTurnClient.allocate([[{ protocol, endpoint: parseEndpoint(to) }]], {
      username: "alice",
      password: "secret",
      pseudoTls: false,
      clock,
      dial,
      ...options,
    });
  return { pass, allocate, sent };
}

test("a request goes ten times, 650 ms apart, over UDP, TCP and pseudo-TLS", async () => {
  for (const options of [{}, { protocol: "tcp" }, { protocol: "tcp", pseudoTls: true }]) {
    const onlyHello = (frame) => frame[0] === 22 && encodeHello(SERVER_HELLO, 0);
    const { pass, allocate, sent } = network({ [SERVER]: onlyHello }, new World());
    let failure;
    allocate(options).catch((error) => failure = error.kind);
    await pass(6.25, 0.05);
    assert.equal(failure, undefined);
    await pass(0.5, 0.05);
    const requests = sent.slice(options.pseudoTls ? 1 : 0);
    assert.deepEqual(
      requests,
      Array.from({ length: 10 }, (_, count) => ({ at: count * 650, frame: requests[0].frame })),
    );
    const { type, version, quality, integrity } = read(requests[0].frame.subarray(options.protocol ? 4 : 0));
    assert.deepEqual([failure, type, version[3], quality.length, integrity], ["timeout", 3, 2, 4, undefined]);
  }
});

test("for two hours it keeps its relay, raw for the first peer and wrapped for the second", async () => {
  const world = msWorld();
  const { pass, allocate, sent } = network({ [SERVER]: world });
  const client = await allocate();
  const peers = [PEER, "198.51.100.3:1"].map((text) => parseEndpoint(text));
  await assert.rejects(client.bind(parseEndpoint("10.0.0.1:7")), { status: 403 });
  await Promise.all(peers.map((peer) => client.bind(peer)));
  const heard = [];
  client.events = { data: (_, peer) => heard.push(peer), lost: (error) => heard.push(error.status) };
  await pass(7200, 20);
  for (const peer of peers) {
    world.sockets.get(formatEndpoint(client.relayed[0])).datagram(Uint8Array.of(1), peer, 0);
  }
  await settle();
  assert.deepEqual(heard.splice(0), peers);

  const lookalike = build(3, { lifetime: 0 });
  for (const peer of peers) client.send(peer, Uint8Array.of(7));
  client.send(peers[0], lookalike);
  assert.deepEqual(sent.slice(-3).map(({ frame }) => read(frame).type), [undefined, 4, 4]);
  assert.deepEqual(world.sent.map(({ data }) => data), [[7], [7], [...lookalike]]);

  world.server.closeAll();
  await pass(600, 20);
  assert.deepEqual(heard, [437]);
});

test("it goes on at the address in a 401, follows a 300, and tears down what it closes", async () => {
  const [front, back] = [msWorld({ alternateServer: "192.0.2.2" }), msWorld()];
  const challenge = {
    error: [0, 0, 4, 1],
    realm: "example.org",
    nonce: "n",
    alternate: addressBytes(SERVER),
  };
  const balancer = (frame) => build(0x113, challenge, undefined, read(frame).id);
  const { allocate } = network({ "192.0.2.7:3478": balancer, [SERVER]: front, "192.0.2.2:3478": back });
  const client = await allocate({ to: "192.0.2.7:3478" });
  assert.deepEqual([formatEndpoint(client.target.endpoint), front.counters.redirects, back.sockets.size], [
    "192.0.2.2:3478",
    1,
    1,
  ]);
  await client.close();
  assert.equal(back.sockets.size, 0);
});

test("it reports wrong credentials, and believes no unsigned success", async () => {
  const { allocate } = network({ [SERVER]: msWorld() });
  await assert.rejects(allocate({ password: "wrong" }), { status: 431 });
  await assert.rejects(allocate({ username: "nobody" }), { status: 436 });
  const forger = (frame) =>
    build(0x103, { mapped: addressBytes(PEER), xorMapped: addressBytes(PEER) }, undefined, read(frame).id);
  const forged = network({ [SERVER]: forger }, new World());
  await Promise.all([assert.rejects(forged.allocate(), { kind: "integrity" }), forged.pass(8, 0.65)]);
});

test("the library refuses what the dialect lacks", async () => {
  for (
    const [uri, options, message] of [
      ["turns:127.0.0.1:9", { msTurn: true }, /no TLS/],
      ["turn:[::1]:9", { msTurn: true }, /no IPv6/],
      ["turn:127.0.0.1:9", { msTurn: true, family: 6 }, /IPv6/],
      ["turn:127.0.0.1:9?transport=udp", { msTurn: "pseudo-tls" }, /contradicts/],
      ["turn:127.0.0.1:9", { password: Uint8Array.of(1) }, /only as text/],
    ]
  ) {
    await assert.rejects(openTurnRelay(uri, { username: "a", password: "b", ...options }), {
      code: "invalid-input",
      message,
    });
  }
});
