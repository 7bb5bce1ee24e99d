// The clients and the echoing peer of the TURN benchmark, on one thread: `turn_load.ts MODE JSON`.
// Clients authenticate as browsers do, and every datagram is sent by itself, never merged with others.
import process from "node:process";
import { BatchedUdp } from "../../lib/os/udp_batched.ts";
import { UdpOutbox } from "../../lib/os/udp_outbox.ts";
import { longTermKey } from "../../lib/stun/auth/keys.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { ERROR_CODE, NONCE, REALM, USERNAME } from "../../lib/stun/wire/attributes.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { newTransactionId } from "../../lib/stun/wire/header.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";
import * as wire from "../../lib/turn/wire.ts";
import { cpuSeconds } from "./report.ts";

const SERVER = { address: 0x7f000001, port: 3478 };
const PEER = { address: 0x7f000002, port: 3480 };
const KEY = longTermKey("alice", "example.org", "secret");
const RETRY_MS = 500;

const udp = new BatchedUdp(() => {});
const outbox = new UdpOutbox(false, () => {});
const unanswered = new Set();
let clientCount = 0;

class Client {
  static async open() {
    const client = new Client();
    // A new port each time, since coturn keeps a deleted allocation's 5-tuple for a while.
    const local = {
      address: 0x7f000100 + Math.floor(clientCount / 20000),
      port: 10000 + clientCount++ % 20000,
    };
    client.socket = await udp.bind(local, { datagram: (bytes) => client.receive(bytes) }, "relay");
    return client;
  }

  send(bytes) {
    outbox.add(this.socket, SERVER, undefined, bytes, 0);
  }

  receive(bytes) {
    if (wire.isChannelData(bytes)) return this.onData(bytes);
    if (!unanswered.has(this) || bytes.subarray(4, 20).toHex() !== this.pending.subarray(4, 20).toHex()) {
      return;
    }
    unanswered.delete(this);
    this.answered(parseMessage(bytes.slice()));
  }

  async request(method, ...fields) {
    const credentials = this.nonce
      ? [field(USERNAME, "alice"), field(REALM, "example.org"), field(NONCE, this.nonce)]
      : [];
    const signature = this.nonce && { key: KEY, hash: "sha1" };
    this.pending = encodeMessage({
      method,
      class: "request",
      transactionId: newTransactionId(),
      fields: [...fields, ...credentials],
      signature,
    });
    this.sentAt = performance.now();
    this.send(this.pending);
    unanswered.add(this);
    const response = await new Promise((resolve) => this.answered = resolve);
    if (response.class === "success") return;
    if (this.nonce || !response.has(NONCE)) throw new Error(`refused with ${response.get(ERROR_CODE).code}`);
    this.nonce = response.get(NONCE);
    await this.request(method, ...fields);
  }

  allocate() {
    return this.request(wire.Method.allocate, field(wire.REQUESTED_TRANSPORT, 17));
  }

  bind() {
    return this.request(
      wire.Method.channelBind,
      field(wire.CHANNEL_NUMBER, 0x4000),
      field(wire.XOR_PEER_ADDRESS, PEER),
    );
  }

  release() {
    return this.request(wire.Method.refresh, field(wire.LIFETIME, 0));
  }
}

function turnOnce(timeoutMs) {
  outbox.flush();
  udp.pump(udp.wait(timeoutMs));
  outbox.flush();
}

/** Runs `task` on new clients, 32 at a time, until there have been `count`. */
async function withClients(count, task) {
  const clients = [];
  let [started, isDone] = [0, false];
  const lanes = Promise.all(Array.from({ length: 32 }, async () => {
    while (started++ < count) await task(clients[clients.push(await Client.open()) - 1]);
  })).finally(() => isDone = true);
  for (const deadline = performance.now() + 25_000; performance.now() < deadline;) {
    await new Promise(setImmediate);
    if (isDone) return lanes.then(() => clients);
    turnOnce(20);
    for (const client of [...unanswered].filter(({ sentAt }) => performance.now() - sentAt > RETRY_MS)) {
      client.sentAt = performance.now();
      client.send(client.pending);
    }
  }
  throw new Error("the server is too slow or does not answer");
}

const MODES = {
  async relay({ allocations, inFlight, seconds, serverPid }) {
    const peer = await udp.bind(PEER, {
      datagram: (bytes, from) => outbox.add(peer, from, undefined, bytes, 0),
    }, "listener");
    const clients = await withClients(allocations, (client) => client.allocate().then(() => client.bind()));
    const frame = wire.encodeChannelData(0x4000, new Uint8Array(200), false);
    const view = new DataView(frame.buffer);
    const times = new Float32Array(5e6);
    let count = 0;
    const launch = (client) => {
      view.setFloat64(4, client.lastSent = performance.now());
      client.send(frame);
    };
    const sentAt = new DataView(new ArrayBuffer(8));
    for (const client of clients) {
      client.lastSent = -Infinity;
      client.onData = (bytes) => {
        for (let at = 0; at < 8; at++) sentAt.setUint8(at, bytes[4 + at]);
        times[count++] = performance.now() - sentAt.getFloat64(0);
        launch(client);
      };
    }
    const runFor = (ms) => {
      for (const end = performance.now() + ms; performance.now() < end;) {
        // A client whose packets were all lost starts again.
        for (const client of clients.filter(({ lastSent }) => performance.now() - lastSent > RETRY_MS)) {
          for (let packet = 0; packet < inFlight; packet++) launch(client);
        }
        for (let round = 0; round < 50 && performance.now() < end; round++) turnOnce(10);
      }
    };
    runFor(1000);
    count = 0;
    const [serverBefore, loadBefore] = [serverPid, process.pid].map(cpuSeconds);
    runFor(seconds * 1000);
    // A round trip crosses the relay twice.
    return {
      kpps: 2 * count / seconds / 1000,
      serverBusy: 100 * (cpuSeconds(serverPid) - serverBefore) / seconds,
      loadBusy: 100 * (cpuSeconds(process.pid) - loadBefore) / seconds,
      p99Ms: times.subarray(0, count).sort()[Math.floor(count * 0.99)],
    };
  },

  async churn({ allocations }) {
    const cycle = (client) =>
      client.allocate().then(() => client.release()).then(() => client.socket.close());
    await withClients(allocations / 2, cycle);
    const start = performance.now();
    await withClients(allocations, cycle);
    return { perSecond: allocations / (performance.now() - start) * 1000 };
  },

  async hold({ allocations }) {
    return {
      held: (await withClients(allocations, (client) => client.allocate().then(() => client.bind()))).length,
    };
  },
};

console.log(JSON.stringify(await MODES[process.argv[2]](JSON.parse(process.argv[3]))));
process.exit();
