// A real client and server authenticate without end, and each input reaches one of them as its partner's next message.
import assert from "node:assert/strict";
import { decodeEap, encodeEap } from "../../../lib/eap/packet.ts";
import { chooseSuite, OFFER } from "../../../lib/pcp/auth/algorithms.ts";
import { AuthGate } from "../../../lib/pcp/auth/gate.ts";
import { AuthGuard } from "../../../lib/pcp/auth/guard.ts";
import { ESTABLISHED_CAPS, HALF_OPEN_CAPS } from "../../../lib/pcp/auth/session_table.ts";
import { TransportKey } from "../../../lib/pcp/auth/transport_key.ts";
import { ClientMachine } from "../../../lib/pcp/client/machine.ts";
import { RESULT } from "../../../lib/pcp/wire/results.ts";
import { encode, optionOf, parse, pathOf } from "../../pcp/auth_fixture.ts";
import { Gateway, UDP } from "../../pcp/server_fixture.ts";
import { PCP_LAYOUT } from "../pcp_layout.ts";
import { Random } from "../random.ts";

const [PATH, MSK, SUITE] = [pathOf(), new Uint8Array(64).fill(7), chooseSuite(OFFER)];
const TAGS = ["AUTHENTICATION_TAG", "PA_AUTHENTICATION_TAG"];
const eap = (code, identifier, length = 0) =>
  encodeEap({ code, identifier, type: 255, data: new Uint8Array(length) });

/** An EAP method that answers at once, so that no input waits for the event loop. */
const conversation = (step) => ({
  start: () => eap("request", 0),
  close() {},
  receive: (bytes) => ({
    then: (take) => take(step(decodeEap(bytes)) ?? { kind: "discard", reason: "damaged" }),
  }),
});
const newAuthenticator = () =>
  conversation((packet) =>
    packet &&
    (packet.identifier === 0
      ? { kind: "request", packet: eap("request", 1, 1100) }
      : { kind: "success", packet: encodeEap({ code: "success", identifier: 1 }), msk: MSK, user: "alice" })
  );
const newPeer = () =>
  conversation((packet) =>
    packet &&
    (packet.code === "success"
      ? { kind: "success", msk: MSK }
      : { kind: "response", packet: eap("response", packet.identifier) })
  );

class Pair {
  now = 1e6;
  inFlight = [];
  /** The numbers of the latest messages, by whether they go to the server. */
  numbers = { sessionId: 0, nonce: 0, true: { sequence: 0 }, false: { sequence: 0 } };

  constructor(source) {
    const [random, clientAddress] = [() => source.u32() / 2 ** 32, PATH.client.address];
    this.gateway = new Gateway({ now: this.now, auth: {}, minLifetime: 1, maxLifetime: 10 });
    const rules = { sessionLifetime: 20, realm: "example.net", newAuthenticator, credentialOf() {} };
    this.gate = new AuthGate(this.gateway.server, rules, { random, wake() {}, onRefusal() {} });
    this.machine = new ClientMachine({ clientAddress, dialect: "pcp", random });
    this.guard = new AuthGuard(this.machine, {
      login: { newPeer, realm: "example.net" },
      clientAddress,
      random,
      wake() {},
    });
  }

  deliver(bytes, isToServer) {
    if (isToServer) this.#send(this.gate.receive(bytes, PATH, this.now), false);
    else this.guard.receive(bytes, this.now);
    if (!isToServer) this.#send(this.guard.poll(this.now), true);
  }

  /** Delivers one genuine message, or lets time pass until there is one. */
  step() {
    const next = this.inFlight.shift();
    if (next) return this.deliver(...next);
    this.now += 4000;
    this.machine.hold(
      { nonce: new Uint8Array(12), protocol: UDP, internalPort: 5000, lifetime: 10 },
      () => {},
      this.now,
    );
    this.#send(
      this.gate.tick(this.now).filter(({ from }) => from !== undefined).map(({ bytes }) => bytes),
      false,
    );
    this.#send(this.guard.poll(this.now), true);
  }

  /** The message with the session's own numbers, and its tag made good. */
  forge(message, isToServer) {
    const { sessionId, nonce, key, [isToServer]: side } = this.numbers;
    const options = message.options.filter(({ type }) => !TAGS.includes(type))
      .map((option) => option.type === "NONCE" ? { ...option, value: nonce } : option);
    const ids = message.sessionId ? { sessionId, sequence: side.sequence } : {};
    const bytes = encode({ ...message, ...ids, options });
    if (!key || options.length === message.options.length) return bytes;
    return message.opcode === "AUTHENTICATION" ? key.tagPa(bytes) : key.tagCommon(bytes);
  }

  #send(datagrams, isToServer) {
    for (const bytes of datagrams) {
      // NAT-PMP is refused by the server itself.
      if (bytes[0] === 0 && !isToServer) continue;
      assert.ok(bytes.length <= 1100 && bytes.length % 4 === 0);
      const message = parse(bytes);
      // An error repeats the request, whatever that was.
      assert.ok(message || (!isToServer && bytes[3] !== RESULT.SUCCESS));
      if (message?.opcode === "AUTHENTICATION" && message.result >= RESULT.INITIATION) {
        this.#note(message, isToServer);
      }
      if (this.inFlight.length < 8) this.inFlight.push([bytes, isToServer]);
    }
  }

  #note(message, isToServer) {
    const { numbers } = this;
    numbers.sessionId = message.sessionId;
    numbers.nonce = optionOf(message, "NONCE")?.value ?? numbers.nonce;
    numbers[isToServer].sequence = message.sequence;
    const keyId = optionOf(message, "PA_AUTHENTICATION_TAG")?.keyId;
    if (!isToServer && keyId && message.result === RESULT.AUTHENTICATION_SUCCEEDED) {
      numbers.key = new TransportKey({ ...numbers, suite: SUITE, msk: MSK, keyId });
    }
  }
}

function seeds() {
  const [pair, found] = [new Pair(new Random(1)), []];
  for (let steps = 0; steps < 50; steps++, pair.step()) if (pair.inFlight[0]) found.push(pair.inFlight[0][0]);
  assert.ok(
    found.some((bytes) => optionOf(parse(bytes), "PA_AUTHENTICATION_TAG")?.keyId === 2),
    "no second key",
  );
  return found;
}

export const targets = [{
  ...PCP_LAYOUT,
  name: "session",
  seeds,
  mutations: [
    (bytes, random) => (bytes[3] = random.between(RESULT.INITIATION, RESULT.AUTHENTICATION_REPLY), bytes),
  ],
  rejected: ["malformed"],
  quickInputs: 3000,
  start(random) {
    const pair = new Pair(random);
    return (input) => {
      const [message, isToServer] = [input[0] === 2 && parse(input), !(input[1] & 0x80)];
      const genuine = pair.inFlight.length;
      pair.deliver(message && !random.oneIn(8) ? pair.forge(message, isToServer) : input, isToServer);
      const isAnswered = pair.inFlight.length > genuine;
      pair.step();
      const { authSessions, authHalfOpen } = pair.gate.details();
      assert.ok(authSessions <= ESTABLISHED_CAPS.perSource && authHalfOpen <= HALF_OPEN_CAPS.perSource);
      for (const { path } of pair.gateway.server.table.all) assert.equal(path.user, "alice");
      assert.deepEqual(pair.gateway.failures, []);
      if (!message) return "malformed";
      return `${isToServer ? "server" : "client"} ${isAnswered ? "answered" : "silent"} ${
        authSessions ? "in" : "before"
      } a session`;
    };
  },
}];
