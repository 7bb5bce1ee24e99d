import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { longTermKey } from "../../../lib/stun/auth/keys.ts";
import { StunFailure } from "../../../lib/stun/client/failure.ts";
import { ERROR_CODE } from "../../../lib/stun/wire/attributes.ts";
import { Framer } from "../../../lib/stun/wire/framing.ts";
import { writeUint32 } from "../../../lib/stun/wire/header.ts";
import { computeIntegrity } from "../../../lib/stun/wire/integrity.ts";
import { MsConnection } from "../../../lib/turn/client/ms_connection.ts";
import { MsRequests } from "../../../lib/turn/client/ms_contact.ts";
import * as ms from "../../../lib/turn/ms_wire/attributes.ts";
import * as framing from "../../../lib/turn/ms_wire/framing.ts";
import { encodeMsMessage, hasMagicCookie, parseMsMessage } from "../../../lib/turn/ms_wire/message.ts";
import { addressBytes, build, msClient } from "../../turn/ms_simulation.ts";
import { PEER } from "../../turn/simulation.ts";
import { chunksOf, eachAttribute, wellFormed } from "../stun_layout.ts";
import { connectTo, FROM, fuzzWorld, settled, stir } from "../turn_world.ts";

const key = longTermKey("alice", "example.org", "secret");
const SENT = [ERROR_CODE, ms.NONCE, ms.REALM, ms.MAPPED_ADDRESS, ms.REMOTE_ADDRESS, ms.SEQUENCE_NUMBER];
const LAYOUT = { lengths: [{ at: 2, size: 2, from: 20 }], tlv: { from: 28 }, quickInputs: 15_000 };
const msWorld = () => fuzzWorld({ msTurn: true, maxBps: 100_000 });

let [outcome, number, connectionId] = ["", 0, new Uint8Array(20)];

async function requests() {
  const { nonce } = await msClient(msWorld(), { from: FROM }).exchange(build(3, {}));
  const known = { username: "alice", realm: "example.org", nonce };
  const [destination, sequence] = [addressBytes(PEER), new Uint8Array(24)];
  return [
    build(3, { version: 2 }),
    build(3, { ...known, version: 2, quality: 0x00020000, bandwidth: 500, lifetime: 60 }, key),
    build(4, { destination, sequence, data: "abc" }, key),
    build(4, { destination: addressBytes("203.0.113.1:50000"), sequence }, key),
    build(6, { destination, sequence }, key),
    build(3, { ...known, sequence, lifetime: 1 }, key),
    Buffer.from("raw data for the active destination"),
  ];
}

/** Gives it the session's ID and a number near the next, and signs it. */
function repair(bytes, random) {
  if (!random.oneIn(4) && bytes.length >= 20) writeUint32(bytes, 16, random.u32());
  eachAttribute(bytes, 1, (type, at, length) => {
    if (type === ms.SEQUENCE_NUMBER.type && length === 24 && !random.oneIn(20)) {
      bytes.set(connectionId, at + 4);
      writeUint32(bytes, at + 24, ++number - (random.oneIn(4) ? random.size(300) : 0) & 0x7fffffff);
    } else if (type === 0x08 && length === 20) {
      bytes.set(computeIntegrity(bytes, at, "sha1", key, true), at + 4);
    }
  });
}

function heard(bytes) {
  // Raw data, or the answer to a Binding request.
  if (!hasMagicCookie(bytes)) return;
  const message = wellFormed(bytes, SENT, parseMsMessage);
  connectionId = message.get(ms.SEQUENCE_NUMBER)?.connectionId ?? connectionId;
  if (message.type !== 0x0115) {
    outcome = `${message.type & 0xf}:${message.get(ERROR_CODE)?.code ?? "success"}`;
  }
}

const silenceAfter = (input) => parseMsMessage(input) ? "dropped" : "malformed or raw";

/** The frame of an input, now and then with a wrong header. */
function framed(input, random) {
  const frame = framing.encodeFrame(hasMagicCookie(input) || random.oneIn(8) ? 2 : 3, input);
  if (random.oneIn(50)) frame[random.below(4)] = random.u32();
  return frame;
}

function opening(hello, random) {
  const bytes = framing.encodeHello(hello, 0);
  if (random.oneIn(4)) bytes[random.below(bytes.length)] = random.u32();
  return bytes;
}

export const targets = [{
  name: "datagrams",
  ...LAYOUT,
  seeds: requests,
  repair,
  rejected: ["malformed or raw"],
  start() {
    const world = msWorld();
    const link = Object.assign(world.client({ from: FROM }), {
      respond: heard,
      relay: (_, bytes) => !heard(bytes),
    });
    return (input, random) => {
      stir(world, random, input);
      if (random.oneIn(500)) world.server.disconnected(link);
      outcome = "";
      world.server.receive(link, input, random.below(1 << 16));
      return settled(
        world,
        () => outcome || (world.sent.length > 0 && hasMagicCookie(input) ? "relayed" : silenceAfter(input)),
      );
    };
  },
}, {
  name: "stream",
  ...LAYOUT,
  seeds: requests,
  repair,
  rejected: ["malformed or raw", "closed"],
  start() {
    const world = msWorld();
    const written = (bytes) => {
      if (bytes[0] === 0x16) {
        return void assert.ok(framing.beginsLike(framing.SERVER_HELLO, bytes) && bytes.length === 83);
      }
      // A stream that begins like neither dialect's frames is taken for standard TURN.
      if (bytes[0] !== 2) return;
      assert.equal(framing.msFrameLength(bytes), bytes.length);
      heard(bytes.subarray(framing.FRAME_HEADER));
    };
    let link;
    return (input, random) => {
      stir(world, random, input);
      let bytes = framed(input, random);
      // What would end the connection mostly gets its own, so that sessions last.
      const isFatal = framing.msFrameLength(bytes) !== bytes.length ||
        (bytes[0] === 2 && !parseMsMessage(input));
      const isOwn = isFatal && !random.oneIn(100);
      const isNew = isOwn || !link || link.isClosed;
      const used = isNew ? connectTo(world, written) : link;
      if (isNew && random.oneIn(2)) bytes = Buffer.concat([opening(framing.CLIENT_HELLO, random), bytes]);
      outcome = "";
      for (const chunk of chunksOf(bytes, random)) used.feed(chunk);
      const silence = used.isClosed ? "closed" : silenceAfter(input);
      if (isOwn || random.oneIn(300)) used.close();
      if (!isOwn) link = used;
      return settled(world, () => outcome || silence);
    };
  },
}, {
  name: "client",
  ...LAYOUT,
  seeds: [
    build(0x113, { error: 0x401, realm: "example.org", nonce: "abc", alternate: addressBytes(PEER) }),
    build(0x103, { mapped: addressBytes(PEER), lifetime: 60, sequence: new Uint8Array(24) }, key),
    build(0x115, { remote: addressBytes(PEER), data: "abc" }),
  ],
  repair,
  rejected: ["malformed or raw"],
  start() {
    let [receiver, framer, session] = [];
    const open = async (random) => {
      const protocol = random.pick(["udp", "tcp"]);
      const dial = (_, given, { frameLength }) => {
        [receiver, framer] = [given, protocol === "tcp" && new Framer(frameLength)];
        const send = () => queueMicrotask(() => deliver(opening(framing.SERVER_HELLO, random), random));
        return Promise.resolve({ send, close() {} });
      };
      const options = { pseudoTls: protocol === "tcp", dial, clock: { now: () => 0, after: () => () => {} } };
      const target = { protocol, endpoint: { address: 1, port: 1 } };
      const connection = await MsConnection.open(target, options, new AbortController().signal).catch(
        (error) => void assert.ok(error instanceof StunFailure, error),
      );
      session = new MsRequests({ username: "alice", password: "secret" });
      return connection
        ? Object.assign(connection, { onData: () => outcome = "data", onClose: () => session = undefined })
        : open(random);
    };
    const deliver = (bytes, random) => {
      if (!framer) return receiver.frame(bytes);
      const isFramed = chunksOf(bytes, random).every((chunk) => framer.push(chunk, receiver.frame));
      if (!isFramed || framer.pending > 0) {
        receiver.failed(
          new StunFailure("closed", { protocol: "tcp", endpoint: { address: 1, port: 1 } }, "closed"),
          true,
        );
      }
    };
    const run = (input, random) => {
      const message = parseMsMessage(input);
      outcome = "dropped";
      if (message && session.learn(message)) {
        outcome = "challenged";
        wellFormed(
          encodeMsMessage(3, message.transactionId, session.next(), session.key),
          SENT,
          parseMsMessage,
        );
      }
      deliver(framer ? framed(input, random) : input, random);
      if (random.oneIn(20)) session = undefined;
      return message ? outcome : "malformed or raw";
    };
    return (input, random) => session ? run(input, random) : open(random).then(() => run(input, random));
  },
}];
