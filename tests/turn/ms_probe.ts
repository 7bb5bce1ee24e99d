// Uses an MS-TURN server on 127.0.0.1 with peers on 127.0.0.2, and prints what it saw. Run it in a namespace.
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { openTurnRelay } from "../../mod.ts";
import { eventually } from "../support/child.ts";
import { build, read } from "./ms_simulation.ts";

const [SERVER, PEER] = ["127.0.0.1", "127.0.0.2"];
const port = Number(process.argv[2]);

async function open(query, msTurn) {
  const heard = [];
  const relay = await openTurnRelay(`turn:${SERVER}:${port}${query}`, {
    msTurn,
    username: Uint8Array.of(255, 0, 1),
    password: Uint8Array.of(128, 129, 130),
    onData: (data, peer) => heard.push({ data, peer }),
  });
  return { relay, heard };
}

/** Raw data that begins like STUN, DTLS, ChannelData and RTP. */
async function firstBytes() {
  const { relay, heard } = await open("", true);
  const echo = createSocket("udp4").on("message", (data, from) => echo.send(data, from.port, from.address));
  await once(echo.bind(0, PEER), "listening");
  const peer = `${PEER}:${echo.address().port}`;
  await relay.permit(peer);
  for (const first of [0, 22, 64, 128]) relay.send(peer, Uint8Array.of(first, 1, 0, 0));
  await eventually(() => heard.length === 4);
  await relay.close();
  return heard.map(({ data }) => data[0]).sort((a, b) => a - b);
}

/** Megabytes, sent before the connection is there, to a peer that is slow to start reading. */
async function bulk() {
  const { relay, heard } = await open("", "pseudo-tls");
  const echo = createServer({ pauseOnConnect: true }, (socket) => sleep(200).then(() => socket.pipe(socket)));
  await once(echo.listen(0, PEER), "listening");
  const peer = `${PEER}:${echo.address().port}`;
  await relay.permit(peer);
  const pieces = Array.from({ length: 200 }, () => randomBytes(60_000));
  for (const piece of pieces) relay.send(peer, piece);
  await eventually(() => heard.reduce((sum, { data }) => sum + data.length, 0) >= 200 * 60_000);
  await relay.close();
  return Buffer.concat(heard.map(({ data }) => data)).equals(Buffer.concat(pieces));
}

/** A peer connects to a TCP relay without a permission, and then with one. */
async function inbound() {
  const { relay, heard } = await open("?transport=tcp", true);
  const dial = () =>
    connect({ host: SERVER, port: Number(relay.addresses[0].split(":")[1]), localAddress: PEER });
  await once(dial().resume(), "close");
  const denied = await relay.permit("10.0.0.1:7").catch(({ status }) => status);
  await relay.permit(`${PEER}:9`);
  const socket = dial();
  socket.write("knock");
  const { data, peer } = await eventually(() => heard[0]);
  relay.send(peer, Buffer.from("enter"));
  const [answer] = await once(socket, "data");
  await Promise.all([once(socket, "close"), relay.close()]);
  return [denied, `${Buffer.from(data)}`, `${answer}`];
}

/** The hello of section 2.1.1 in pieces, then a request, then a control frame that is not a message. */
async function opening() {
  const socket = connect({ host: SERVER, port, noDelay: true });
  for (const piece of ["16", "0301002d0100", `00290301${"00".repeat(32)}00000200180100`]) {
    await sleep(20);
    socket.write(Buffer.from(piece, "hex"));
  }
  const [hello] = await once(socket, "data");
  socket.write(Buffer.concat([Buffer.from([2, 0, 0, 28]), build(3, {})]));
  const [challenge] = await once(socket, "data");
  socket.write(Buffer.from([2, 0, 0, 1, 0]));
  await once(socket.resume(), "close");
  return [hello.length, hello.toString("hex", 76), challenge[0], read(challenge.subarray(4)).code];
}

const results = await Promise.all(
  [firstBytes, bulk, inbound, opening].map(async (step) => [step.name, await step()]),
);
console.log(JSON.stringify(Object.fromEntries(results)));
process.exit(0);
