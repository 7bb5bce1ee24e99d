// An authenticating server and its clients on a virtual clock and network, with a scripted EAP method.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { decodeEap, encodeEap } from "../../lib/eap/packet.ts";
import { AuthGate } from "../../lib/pcp/auth/gate.ts";
import { AuthGuard } from "../../lib/pcp/auth/guard.ts";
import { ClientMachine } from "../../lib/pcp/client/machine.ts";
import { PCP_COUNTERS } from "../../lib/pcp/server/counters.ts";
import { encodeRequest, encodeResponse, parseRequest, parseResponse } from "../../lib/pcp/wire/message.ts";
import { resultName } from "../../lib/pcp/wire/results.ts";
import { Gateway, HOST, ip, UDP } from "./server_fixture.ts";

export const SERVER = ip("192.168.1.1");
export const pathOf = (host = HOST, port = 4000) => ({ client: { address: ip(host), port }, server: SERVER });
export const mskOf = (serial) => createHash("sha512").update(`${serial}`).digest();

/** The same numbers from 0 up to 1 for the same seed. */
export function seeded(seed) {
  let drawn = 0;
  return () => createHash("sha256").update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}

export const parse = (bytes) => parseResponse(bytes).response ?? parseRequest(bytes).request;
export const encode = (message) => "epoch" in message ? encodeResponse(message) : encodeRequest(message);
export const optionOf = (message, type) => message.options.find((option) => option.type === type);

/** As in `S AUTHENTICATION_REQUEST 0`, `C ack 3` or `C MAP`. */
export function describe({ bytes, isFromClient }) {
  const message = parse(bytes);
  const [side, received] = [isFromClient ? "C" : "S", optionOf(message, "RECEIVED_PAK")];
  if (received) return `${side} ack ${received.value}`;
  if (message.opcode === "AUTHENTICATION") return `${side} ${resultName(message.result)} ${message.sequence}`;
  return `${side} ${message.opcode}${message.result ? ` ${resultName(message.result)}` : ""}`;
}

const typed = (code, identifier, text) => encodeEap({ code, identifier, type: 255, data: Buffer.from(text) });
const textOf = (packet) => Buffer.from(decodeEap(packet).data ?? []).toString();

export class World {
  now = 1e6;
  /** Every datagram that was sent. */
  log = [];
  refusals = [];
  clients = [];
  /** Gives the delays after which copies of a datagram arrive. It may also change `datagram.bytes`. */
  network = () => [1];
  /** How long EAP takes over each step, and how long its middle packets are. */
  eap = { delay: 0, bytes: 20, serial: 0 };
  passwords = { alice: "secret", bob: "other" };
  #timers = [];
  #tickAt = 0;

  constructor({ seed = 1, ...settings } = {}) {
    this.random = seeded(seed);
    this.settings = { sessionLifetime: 3600, ...settings };
    this.startServer();
  }

  /** With no sessions. */
  startServer(parts = {}) {
    this.gateway = new Gateway({ now: this.now, auth: {}, minLifetime: 1, ...parts });
    this.gate = new AuthGate(this.gateway.server, this.rules(), {
      random: this.random,
      wake: () => this.#notify(this.gate.flush(this.now)),
      onRefusal: (_path, reason) => this.refusals.push(reason),
    });
  }

  rules() {
    const passwords = { ...this.passwords };
    return {
      ...this.settings,
      credentialOf: (user) => passwords[user],
      newAuthenticator: () => {
        const serial = ++this.eap.serial;
        return this.#conversation((packet) => {
          if (decodeEap(packet).identifier === 0) {
            return { kind: "request", packet: typed("request", 1, `${serial}`.padEnd(this.eap.bytes)) };
          }
          const [user, password = ""] = textOf(packet).trim().split(":");
          return passwords[user] === password
            ? {
              kind: "success",
              packet: encodeEap({ code: "success", identifier: 1 }),
              msk: mskOf(serial),
              user,
            }
            : {
              kind: "failure",
              packet: encodeEap({ code: "failure", identifier: 1 }),
              reason: "wrong password",
            };
        });
      },
    };
  }

  #conversation(step) {
    return {
      start: () => typed("request", 0, ""),
      close() {},
      receive: (packet) =>
        new Promise((resolve) =>
          this.#after(
            this.eap.delay,
            () => resolve(decodeEap(packet) ? step(packet) : { kind: "discard", reason: "damaged" }),
          )
        ),
    };
  }

  client(account = "alice:secret", { host = HOST, port = 4000 + this.clients.length, realm } = {}) {
    const [clientAddress, { random }] = [ip(host), this];
    const machine = new ClientMachine({ clientAddress, dialect: "pcp", random });
    const newPeer = () => {
      let serial;
      return this.#conversation((packet) => {
        const { code, identifier } = decodeEap(packet);
        if (code === "success") return serial ? { kind: "success", msk: mskOf(serial) } : { kind: "discard" };
        if (client.distrusts) return { kind: "failure", reason: "an unknown authority" };
        if (identifier === 1) serial = Number(textOf(packet));
        const text = identifier === 1 ? client.account.padEnd(this.eap.bytes) : "";
        return { kind: "response", packet: typed("response", identifier, text) };
      });
    };
    const guard = new AuthGuard(machine, { login: { newPeer, realm }, clientAddress, random, wake() {} });
    const client = {
      account,
      machine,
      guard,
      path: pathOf(host, port),
      events: [],
      hold: (internalPort, lifetime = 600) =>
        machine.hold(
          { nonce: new Uint8Array(12).fill(1), protocol: UDP, internalPort, lifetime },
          (event) => client.events.push(event),
          this.now,
        ),
      outcomes: () => client.events.map(({ kind, result }) => kind === "refused" ? resultName(result) : kind),
    };
    this.clients.push(client);
    return client;
  }

  /** A client that holds port 5000. */
  async established(...args) {
    const client = this.client(...args);
    client.hold(5000);
    await this.run(1);
    assert.deepEqual(client.outcomes(), ["granted"]);
    return client;
  }

  get counters() {
    return PCP_COUNTERS.read([this.gateway.server.counts]);
  }

  get mappings() {
    return [...this.gateway.server.table.all];
  }

  /** What was sent since the last call. */
  takeLog() {
    return this.log.splice(0).map(describe);
  }

  /** Hands a datagram straight to the server, and returns its replies. */
  inject(bytes, path = pathOf()) {
    return this.gate.receive(bytes, path, this.now);
  }

  transmit(bytes, path, isFromClient) {
    assert.ok(bytes.length <= 1100, `${bytes.length} bytes`);
    const datagram = { bytes, isFromClient, at: this.now };
    this.log.push(datagram);
    for (const delay of this.network(datagram)) {
      this.#after(delay, () => {
        if (isFromClient) {
          for (const reply of this.inject(datagram.bytes, path)) this.transmit(reply, path, false);
          return;
        }
        const client = this.clients.find((each) => each.path.client.port === path.client.port);
        client?.guard.receive(datagram.bytes, this.now);
      });
    }
  }

  async run(seconds) {
    const end = this.now + seconds * 1000;
    for (let turns = 0;; turns++) {
      assert.ok(turns < 1e5, "it spins");
      const times = [
        this.#tickAt,
        ...this.#timers.map(({ at }) => at),
        ...this.clients.map(({ guard }) => guard.deadline),
      ];
      const next = Math.max(this.now, Math.min(...times));
      this.now = Math.min(next, end);
      if (next > end) return;
      const due = this.#timers.filter(({ at }) => at <= this.now);
      this.#timers = this.#timers.filter(({ at }) => at > this.now);
      for (const { action } of due) action();
      // Lets the steps of EAP that are now resolved reach their sessions.
      await undefined;
      if (this.now >= this.#tickAt) {
        this.#tickAt = this.now + 250;
        this.#notify(this.gate.tick(this.now));
      }
      for (const { guard, path } of this.clients.filter(({ guard }) => guard.deadline <= this.now)) {
        for (const bytes of guard.poll(this.now)) this.transmit(bytes, path, true);
      }
    }
  }

  #notify(notices) {
    for (const { bytes, to, from } of notices) {
      if (from !== undefined) this.transmit(bytes, { client: to, server: from }, false);
    }
  }

  #after(delay, action) {
    this.#timers.push({ at: this.now + delay, action });
  }
}
