// A network for the probe in virtual time: any NAT of RFC 4787, packet loss, and servers with faults.
import { formatEndpoint, sameEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { probe } from "../../lib/stun/probe/probe.ts";
import { parseProbeServer } from "../../lib/stun/probe/servers.ts";
import { endpointsOf } from "../../lib/stun/server/config.ts";
import { at, responderFor, seeded, VirtualClock } from "./fixture.ts";

export const [ANY, ADDRESS, BOTH] = [
  "endpoint-independent",
  "address-dependent",
  "address-and-port-dependent",
];

const partOf = (behavior, peer) =>
  behavior === ANY ? "" : behavior === ADDRESS ? `${peer.address}` : formatEndpoint(peer);

/** A server on 198.51.100.`host`. `tamper(reply, request, path)` may change its reply, or drop it. */
export function server(
  host,
  { alternate = true, tamper = (reply) => reply, policy = {}, delayMs = 15 } = {},
) {
  const site = {
    primary: at(`198.51.100.${host}:3478`),
    alternate: alternate ? at(`198.51.100.${host + 1}:3479`) : undefined,
  };
  return {
    name: `198.51.100.${host}`,
    endpoints: endpointsOf(site),
    responder: responderFor(policy, [site]),
    tamper,
    delayMs,
  };
}

export class Simulation {
  clock = new VirtualClock();
  packets = 0;
  sockets = new Map();
  #mappings = new Map();

  constructor(options = {}) {
    this.random = seeded(options.seed ?? 0);
    Object.assign(this, {
      servers: [server(1)],
      local: "192.168.1.2",
      external: "203.0.113.9",
      mapping: ANY,
      filtering: BOTH,
      hairpins: false,
      lifetimeMs: 120_000,
      loss: 0,
      isLost: () => this.random() < this.loss,
      choosePort: () => 1024 + Math.floor(this.random() * 64512),
      dns64: [],
      upstream: { routers: [0xc0a80101] },
      ...options,
    });
  }

  dns = {
    addresses: (name) => Promise.resolve(name === "ipv4only.arpa." ? this.dns64.map(tryParseAddress) : []),
    services: () => Promise.resolve([]),
  };
  askGateway = () => Promise.resolve(this.gateway);
  lookUpstream = () => Promise.resolve(this.upstream);
  tryBinding = () => Promise.resolve({ outcome: "failed", detail: "no TCP here" });
  sourceAddressFor = ({ address }) =>
    Promise.resolve(
      typeof address === typeof tryParseAddress(this.local) ? tryParseAddress(this.local) : undefined,
    );

  openUdp = (family, receive) => {
    let port;
    do port = 32768 + Math.floor(this.random() * 28232); while (this.sockets.has(port));
    // An IPv6 socket is behind a NAT64 with a /96.
    const prefix = family === 6 && tryParseAddress(this.dns64[0]) >> 32n << 32n;
    this.sockets.set(
      port,
      (bytes, from) => receive(bytes, prefix ? { ...from, address: prefix | BigInt(from.address) } : from),
    );
    const send = (bytes, to) =>
      this.#send(port, bytes, prefix ? { ...to, address: Number(to.address - prefix) } : to);
    return Promise.resolve({ port, send, close: () => this.sockets.delete(port) });
  };

  plan(options = {}) {
    return { servers: this.servers.map(({ name }) => parseProbeServer(name)), timeoutMs: 2000, ...options };
  }

  probe(options = {}) {
    return this.clock.run(probe(this, this.plan(options)));
  }

  #send(localPort, bytes, to) {
    const key = `${localPort} ${partOf(this.mapping, to)}`;
    if (!this.#isAlive(this.#mappings.get(key))) {
      this.#mappings.set(key, { localPort, mapped: this.#allocate(localPort), allowed: new Set() });
    }
    const mapping = this.#mappings.get(key);
    mapping.allowed.add(partOf(this.filtering, to));
    mapping.usedAt = this.clock.now();
    if (this.isLost(this.packets++)) return;
    if (this.hairpins && to.address === mapping.mapped.address) {
      this.clock.after(1, () => this.#deliver(bytes, mapping.mapped, to));
    }
    const target = this.servers.find(({ endpoints }) =>
      endpoints.some((endpoint) => sameEndpoint(endpoint, to))
    );
    const path = { protocol: "udp", client: mapping.mapped, local: to };
    const reply = target?.tamper(target.responder.respond(bytes, path, 0), bytes, path);
    if (reply && !this.isLost(this.packets++)) {
      this.clock.after(2 * target.delayMs, () => this.#deliver(reply.bytes, reply.from, reply.to));
    }
  }

  #allocate(localPort) {
    const address = tryParseAddress(this.external);
    if (this.external === this.local) return { address, port: localPort };
    for (;;) {
      const port = this.choosePort(localPort);
      if (![...this.#mappings.values()].some((other) => other.mapped.port === port && this.#isAlive(other))) {
        return { address, port };
      }
    }
  }

  #isAlive(mapping) {
    return mapping !== undefined && this.clock.now() - mapping.usedAt < this.lifetimeMs;
  }

  #deliver(bytes, from, to) {
    const mapping = [...this.#mappings.values()].find((other) =>
      sameEndpoint(other.mapped, to) && this.#isAlive(other)
    );
    if (mapping?.allowed.has(partOf(this.filtering, from))) {
      this.sockets.get(mapping.localPort)?.(bytes, from);
    }
  }
}
