// A TURN server on a virtual clock and a pretend network.
import { planServer } from "../../cli/turn/server_plan.ts";
import { SERVER_SETTINGS } from "../../cli/turn/server_settings.ts";
import { resolveSettings } from "../../cli/framework/settings.ts";
import { formatEndpoint, parseEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { longTermKey } from "../../lib/stun/auth/keys.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { ERROR_CODE, NONCE, REALM, USERNAME } from "../../lib/stun/wire/attributes.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { newTransactionId } from "../../lib/stun/wire/header.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";
import { Hub } from "../../lib/turn/driver/hub.ts";
import { TURN_COUNTERS } from "../../lib/turn/server/counters.ts";
import { allocateRelayPorts, RelayPorts } from "../../lib/turn/server/relay_ports.ts";
import { TurnServer } from "../../lib/turn/server/server.ts";
import * as wire from "../../lib/turn/wire.ts";

export const START = 1_800_000_000_000;
export const PEER = "198.51.100.2:5000";
export const settle = () => new Promise((resolve) => setImmediate(resolve));
export const peerField = (text) => field(wire.XOR_PEER_ADDRESS, parseEndpoint(text, undefined, 0));
export const codeOf = (response) => response?.get(ERROR_CODE)?.code ?? response?.class;

const DEFAULTS = {
  realm: "example.org",
  user: ["alice:secret", "bob:secret"],
  listeningIp: ["203.0.113.1", "2001:db8::1"],
};

/** `flags` are settings by key, as text, a list of texts, or true. */
function planOf(flags) {
  const given = Object.entries({ ...DEFAULTS, ...flags }).map((
    [key, value],
  ) => [key, [value].flat().map((text) => ({ text: `${text}`, origin: key }))]);
  return planServer(resolveSettings(SERVER_SETTINGS, [new Map(given)]));
}

export class World {
  now = START;
  /** The relay sockets by address, and what they have sent. */
  sockets = new Map();
  sent = [];
  bindError = () => undefined;
  #counts = TURN_COUNTERS.allocate();
  #nextPort = 1;

  constructor(flags = {}, { controlsHeaders = true, tcp = undefined } = {}) {
    const plan = planOf(flags);
    this.hub = new Hub(plan, this.#counts, () => {});
    this.relays = allocateRelayPorts(plan.placesOn([]).homes, plan.minPort, plan.maxPort);
    this.ports = new RelayPorts(this.relays);
    this.server = new TurnServer({
      thread: 0,
      udp: { controlsHeaders, bind: (local, receiver) => this.#bind(formatEndpoint(local), receiver) },
      tcp,
      ports: this.ports,
      directory: this.hub,
      nonceSecret: new Uint8Array(32),
      counts: this.#counts,
      now: () => this.now,
      wallClock: () => this.now,
      bug(error) {
        throw error;
      },
    }, this.#config());
  }

  get counters() {
    return TURN_COUNTERS.read([this.#counts]);
  }

  reload(flags, more = {}) {
    this.hub.plan = planOf(flags);
    this.server.configure({ ...this.#config(), ...more });
  }

  pass(seconds) {
    this.now += seconds * 1000;
    this.server.sweep();
  }

  client(options = {}) {
    return new Client(this, { from: `192.0.2.9:${this.#nextPort++}`, ...options });
  }

  #config() {
    const config = this.hub.config();
    return {
      ...config,
      peers: { ...config.peers, hostAddresses: ["203.0.113.77", "2001:db8::77"].map(tryParseAddress) },
    };
  }

  #bind(from, receiver) {
    const code = this.bindError(from);
    if (code) return Promise.reject(Object.assign(new Error(code), { code }));
    this.sockets.set(from, receiver);
    const send = (to, _, body, marks) => {
      this.sent.push({ to: formatEndpoint(to), data: [...body], marks });
      this.sockets.get(formatEndpoint(to))?.datagram(body, parseEndpoint(from), marks);
    };
    return Promise.resolve({ send, close: () => this.sockets.delete(from) });
  }
}

/** A clock for real clients that follows the world's, and a function that moves both on in steps. */
export function virtualTime(world) {
  const timers = new Set();
  const clock = {
    now: () => world.now,
    after(delayMs, action) {
      const timer = { at: world.now + delayMs, action };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const pass = async (seconds, step) => {
    for (let passed = 0; passed < seconds; passed += step) {
      await settle();
      world.pass(step);
      for (const timer of [...timers].filter(({ at }) => at <= world.now)) {
        if (timers.delete(timer)) timer.action();
      }
    }
    await settle();
  };
  return { clock, pass };
}

/** A client, which is also the server's link to it. */
class Client {
  inbox = [];
  isClosed = false;

  constructor(world, { from, protocol = "udp", name = "alice", password = "secret" }) {
    Object.assign(this, {
      world,
      protocol,
      name,
      password,
      client: parseEndpoint(from),
      local: parseEndpoint("203.0.113.1:3478"),
    });
  }

  changed() {}

  respond(frame) {
    this.inbox.push(parseMessage(frame));
  }

  relay(channel, bytes, marks) {
    return this.inbox.push(
      channel === undefined ? parseMessage(bytes) : { channel, data: [...bytes], marks },
    ) > 0;
  }

  async exchange(frame) {
    const before = this.inbox.length;
    this.world.server.receive(this, this.lastFrame = frame, 0);
    await settle();
    return this.inbox.splice(before)[0];
  }

  /** Sends a request, and again if it is challenged for a first or a newer nonce. */
  async request(method, ...fields) {
    const credentials = this.nonce
      ? [field(USERNAME, this.name), field(REALM, "example.org"), field(NONCE, this.nonce)]
      : [];
    const signature = this.nonce &&
      { key: longTermKey(this.name, "example.org", this.password), hash: "sha1" };
    const response = await this.exchange(
      encodeMessage({
        method,
        class: "request",
        transactionId: newTransactionId(),
        fields: [...fields, ...credentials],
        signature,
      }),
    );
    if (codeOf(response) !== (this.nonce ? 438 : 401)) return response;
    this.nonce = response.get(NONCE);
    return this.request(method, ...fields);
  }

  async allocate(...fields) {
    const response = await this.request(wire.Method.allocate, ...fields, field(wire.REQUESTED_TRANSPORT, 17));
    if (response.class === "success") {
      this.relayed = response.getAll(wire.XOR_RELAYED_ADDRESS).map(formatEndpoint);
    }
    return response;
  }

  async permit(...peers) {
    return codeOf(await this.request(wire.Method.createPermission, ...peers.map(peerField)));
  }

  async bind(channel, peer) {
    return codeOf(
      await this.request(wire.Method.channelBind, field(wire.CHANNEL_NUMBER, channel), peerField(peer)),
    );
  }

  refresh(lifetime, ...fields) {
    return this.request(wire.Method.refresh, field(wire.LIFETIME, lifetime), ...fields);
  }

  /** Sends on a channel, or by indication to an address, and returns what the relay sent on. */
  send(to, { data = [1, 2, 3], marks = 0, df = false } = {}) {
    const bytes = Uint8Array.from(data);
    const frame = typeof to === "number" ? wire.encodeChannelData(to, bytes, false) : encodeMessage({
      method: wire.Method.send,
      class: "indication",
      transactionId: newTransactionId(),
      fields: [peerField(to), field(wire.DATA, bytes), df && field(wire.DONT_FRAGMENT, true)],
    });
    this.world.server.receive(this, frame, marks);
    return this.world.sent.splice(0)[0];
  }

  /** A peer sends to the relay. Returns what the client gets. */
  hears(peer, marks = 0) {
    this.world.sockets.get(this.relayed[0])?.datagram(Uint8Array.of(9), parseEndpoint(peer), marks);
    return this.inbox.splice(0)[0];
  }
}

export async function allocated(world, options = {}, ...fields) {
  const client = world.client(options);
  const response = await client.allocate(...fields);
  if (response.class !== "success") throw new Error(`refused with ${codeOf(response)}`);
  return client;
}
