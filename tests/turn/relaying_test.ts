import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { DONT_FRAGMENT_MARK } from "../../lib/ip/udp.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { Framer } from "../../lib/stun/wire/framing.ts";
import { newTransactionId } from "../../lib/stun/wire/header.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";
import * as wire from "../../lib/turn/wire.ts";
import { concat } from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { allocated, codeOf, PEER, peerField, settle, World } from "./simulation.ts";

const DUAL = field(wire.ADDITIONAL_ADDRESS_FAMILY, 2);
const withPort = (address) => address.includes(":") ? `[${address}]:5000` : `${address}:5000`;

test("a permission opens an address on every port for 300 seconds, and a channel lasts 600", async () => {
  const world = new World();
  const client = await allocated(world, {}, field(wire.LIFETIME, 3600));
  assert.deepEqual([client.send(PEER), client.hears(PEER)], [undefined, undefined]);
  await client.bind(0x7fff, PEER);
  world.pass(299);
  assert.deepEqual(client.send(0x7fff, { data: [] }), { to: PEER, data: [], marks: 0 });
  assert.deepEqual(client.hears(PEER), { channel: 0x7fff, data: [9], marks: 0 });
  assert.equal(formatEndpoint(client.hears("198.51.100.2:1").get(wire.XOR_PEER_ADDRESS)), "198.51.100.2:1");
  world.now += 1000;
  assert.deepEqual([client.send(0x7fff), client.hears(PEER)], [undefined, undefined]);
  world.pass(299);
  await client.permit(PEER);
  assert.ok(client.send(0x7fff));
  world.pass(1);
  assert.deepEqual([client.send(0x7fff), [...client.hears(PEER).get(wire.DATA)]], [undefined, [9]]);
});

test("a channel has one peer, a peer one channel, and the tables have caps", async () => {
  const client = await allocated(new World());
  const other = "198.51.100.3:5000";
  assert.deepEqual([await client.bind(0x4000, PEER), await client.bind(0x4000, PEER)], [
    "success",
    "success",
  ]);
  for (const [channel, peer] of [[0x4000, other], [0x4001, PEER], [0x3fff, other], [0x8000, other]]) {
    assert.equal(await client.bind(channel, peer), 400);
  }
  assert.deepEqual([await client.permit(), await client.permit(other, "10.0.0.1:1"), client.send(other)], [
    400,
    403,
    undefined,
  ]);
  assert.equal(
    await client.permit(...Array.from({ length: 255 }, (_, host) => `192.0.2.${host}:1`)),
    "success",
  );
  assert.equal(await client.permit(other), 508);
});

test("private, local and this host's addresses are denied, however they are written", async () => {
  const client = await allocated(new World(), {}, DUAL);
  const denied =
    `0.0.0.0 0.1.2.3 127.0.0.1 10.0.0.1 100.64.0.1 169.254.169.254 172.31.0.1 192.168.0.1 224.0.0.1 255.255.255.255
    203.0.113.77 :: ::1 fe80::1 fd00::1 ff02::1 2001:db8::77 ::ffff:10.0.0.1 ::ffff:8.8.8.8 ::10.0.0.1 64:ff9b::10.0.0.1
    64:ff9b::203.0.113.1 64:ff9b:1::8.8.8.8 2002:a00:1::1 2002:808:808::1 2001:0:808:808::f5ff:fffe`;
  for (const address of denied.split(/\s+/)) {
    assert.equal(await client.permit(withPort(address)), 403, address);
  }
  for (const address of ["8.8.8.8", "172.32.0.1", "2001:db8:9::1", "64:ff9b::8.8.8.8"]) {
    assert.equal(await client.permit(withPort(address)), "success", address);
  }
});

test("the allow list beats the deny list, but allowing IPv6 opens no IPv4 network", async () => {
  const flags = {
    deniedPeerIp: "8.0.0.0/8",
    allowedPeerIp: ["10.0.0.5-10.0.0.9", "8.8.8.8", "::/0"],
    noLoopbackPeers: true,
  };
  const world = new World(flags);
  const client = await allocated(world, {}, DUAL);
  const verdicts = {
    "10.0.0.9": "success",
    "10.0.0.10": 403,
    "8.8.8.8": "success",
    "8.8.4.4": 403,
    "fd00::1": "success",
    "64:ff9b::8.8.4.4": 403,
    "2002:a00:1::": 403,
    "::1": 403,
  };
  for (const [address, verdict] of Object.entries(verdicts)) {
    assert.equal(await client.permit(withPort(address)), verdict, address);
  }
  world.reload({ deniedPeerIp: "8.0.0.0/8" });
  assert.equal(client.send("8.8.8.8:53"), undefined);
});

test("behind an external address, relays reach each other and none of the host's services", async () => {
  const world = new World({ listeningIp: "10.0.0.7", externalIp: "203.0.113.1/10.0.0.7" });
  const [one, other] = [await allocated(world), await allocated(world)];
  assert.match(one.relayed[0], /^203\.0\.113\.1:/);
  await one.bind(0x4000, other.relayed[0]);
  await other.permit("203.0.113.1:0");
  assert.match(one.send(0x4000).to, /^10\.0\.0\.7:/);
  assert.equal(formatEndpoint(other.inbox.pop().get(wire.XOR_PEER_ADDRESS)), one.relayed[0]);

  await other.permit("10.0.0.7:0");
  assert.deepEqual([
    other.send("203.0.113.1:53"),
    other.send("10.0.0.7:3478"),
    await one.bind(0x4001, "10.0.0.7:53"),
  ], [undefined, undefined, 403]);
  await other.refresh(0);
  assert.deepEqual([one.send(0x4000), world.counters.dropOwnService], [undefined, 3]);
});

test("the traffic class is copied, the hop limit falls, and DF follows sections 13 to 15", async () => {
  const world = new World();
  const peer6 = "[2001:db8:9::2]:5000";
  const [udp, tcp] = [await allocated(world, {}, DUAL), await allocated(world, { protocol: "tcp" }, DUAL)];
  for (const client of [udp, tcp]) await client.permit(peer6).then(() => client.bind(0x4000, PEER));
  assert.deepEqual([udp.send(0x4000, { marks: 0x40b9 }).marks, udp.hears(PEER, 0x0201).marks], [
    0x3fb9,
    0x0101,
  ]);
  assert.deepEqual([udp.send(0x4000, { marks: 0x0100 }), world.counters.dropHopLimit], [undefined, 1]);
  const df = (client, peer) => client.send(peer, { df: true }).marks === DONT_FRAGMENT_MARK;
  assert.deepEqual([df(udp, PEER), df(udp, peer6), df(tcp, peer6)], [true, false, true]);
});

test("ICMP errors about permitted peers are passed on", async () => {
  const world = new World();
  const client = await allocated(world);
  await client.permit(PEER);
  for (const [peer, type, code] of [[PEER, 3, 4], [PEER, 11, 0], [PEER, 5, 0], ["8.8.8.8:1", 3, 3]]) {
    world.sockets.get(client.relayed[0]).icmpError(parseEndpoint(peer), type, code, 1300);
  }
  assert.deepEqual(client.inbox.map((message) => message.get(wire.ICMP)), [{ type: 3, code: 4, mtu: 1300 }, {
    type: 11,
    code: 0,
    mtu: 0,
  }]);
});

test("max-bps holds an allocation to its rate", async () => {
  const world = new World({ maxBps: 10_000 });
  const client = await allocated(world);
  await client.permit(PEER);
  let passed = 0;
  for (let ms = 0; ms < 5000; ms++, world.now++) {
    if (client.send(PEER, { data: Array(100).fill(0) })) passed += 100;
  }
  assert.ok(Math.abs(passed - 60_000) <= 100, `${passed}`);
  assert.ok(client.hears(PEER));
});

test("a TCP relay joins one client connection of the same user to a peer, within 30 seconds", async () => {
  const stream = () => ({
    closed: new Promise(() => {}),
    close() {
      this.isClosed = true;
    },
  });
  let accept;
  const world = new World({}, {
    tcp: {
      listen: (_, accepting) => Promise.resolve((accept = accepting) && { close() {} }),
      connect: (_, peer) =>
        peer.port === 5000 ? Promise.resolve(stream()) : Promise.reject(new Error("refused")),
    },
  });
  const control = await allocated(world, { protocol: "tcp" }, field(wire.REQUESTED_TRANSPORT, 6));
  const connect = (peer) => control.request(wire.Method.connect, peerField(peer));
  const id = (await connect(PEER)).get(wire.CONNECTION_ID);
  for (
    const [peer, code] of [[PEER, 446], ["198.51.100.2:1", 447], ["10.0.0.1:5000", 403], [
      "203.0.113.1:5000",
      403,
    ]]
  ) {
    assert.equal(codeOf(await connect(peer)), code);
  }
  const bind = async (name, connection) => {
    const client = Object.assign(world.client({ protocol: "tcp", name }), { splice() {} });
    return codeOf(await client.request(wire.Method.connectionBind, field(wire.CONNECTION_ID, connection)));
  };
  assert.deepEqual([await bind("bob", id), await bind("alice", id), await bind("alice", id)], [
    441,
    "success",
    400,
  ]);

  const [stranger, welcome] = [stream(), stream()];
  accept(stranger, parseEndpoint("8.8.8.8:1"));
  await control.permit(PEER);
  accept(welcome, parseEndpoint("198.51.100.2:7"));
  assert.deepEqual([stranger.isClosed, welcome.isClosed, control.inbox.length], [true, undefined, 1]);
  world.pass(30);
  assert.deepEqual([welcome.isClosed, await bind("alice", control.inbox[0].get(wire.CONNECTION_ID))], [
    true,
    400,
  ]);
});

test("TURN's attributes and ChannelData survive encoding, and a stream however it is cut", () => {
  const icmp = fc.record({ type: fc.nat(255), code: fc.nat(255), mtu: fc.nat() }, { noNullPrototype: true });
  forAll(
    fc.nat(0xffff),
    fc.nat(255),
    fc.boolean(),
    icmp,
    fc.uint8Array(),
    fc.nat(60),
    (channel, protocol, even, report, data, cut) => {
      const pairs = [
        [wire.CHANNEL_NUMBER, channel],
        [wire.REQUESTED_TRANSPORT, protocol],
        [wire.EVEN_PORT, even],
        [wire.ICMP, report],
        [wire.ADDRESS_ERROR_CODE, { code: 508, reason: "x", family: even ? 4 : 6 }],
      ];
      const message = encodeMessage({
        method: 3,
        class: "request",
        transactionId: newTransactionId(),
        fields: pairs.map((pair) => field(...pair)),
      });
      const [stream, framer, frames] = [
        concat(wire.encodeChannelData(0x4abc, data, true), message),
        new Framer(wire.turnFrameLength),
        [],
      ];
      for (const part of [stream.slice(0, cut), stream.slice(cut)]) {
        framer.push(
          part,
          (frame) => frames.push(frame),
        );
      }
      assert.deepEqual(wire.channelPayload(frames[0]), data);
      assert.ok(frames[0].subarray(4 + data.length).every((byte) => byte === 0));
      for (const [attribute, value] of pairs) assert.deepEqual(parseMessage(frames[1]).get(attribute), value);
    },
  );
});

test("no mutation of a client's messages throws, or ends its allocation", async () => {
  const world = new World();
  const client = await allocated(world);
  await client.bind(0x4000, PEER);
  const send = encodeMessage({
    method: 6,
    class: "indication",
    transactionId: newTransactionId(),
    fields: [peerField(PEER), field(wire.DATA, new Uint8Array(9))],
  });
  const seeds = fc.constantFrom(
    client.lastFrame,
    send,
    wire.encodeChannelData(0x4000, new Uint8Array(9), false),
  );
  const edits = fc.array(fc.tuple(fc.nat(60), fc.nat(255)), { maxLength: 3 });
  const mutate = (seed, changes, length) => {
    const frame = seed.slice(0, length ?? undefined);
    for (const [at, value] of changes) frame[at] = value;
    world.server.receive(client, frame, 0);
  };
  fc.assert(fc.property(seeds, edits, fc.option(fc.nat(60), { freq: 2 }), mutate), {
    seed: 8656,
    numRuns: 5000,
  });
  await settle();
  assert.ok(world.counters.dropMalformed > 1000 && world.counters.packetsToPeers > 100);
  assert.equal(world.sockets.size, 1);
});
