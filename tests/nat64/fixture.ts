// A NAT64 on a virtual clock, and flows through it as each side sees them.
import assert from "node:assert/strict";
import { Packet } from "../../lib/ip/packet.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { DEFAULT_LIMITS, parseStaticBinding } from "../../lib/xlat/napt/policy.ts";
import { mergePoolEntries, parsePoolEntry } from "../../lib/xlat/napt/pool.ts";
import { NaptStore } from "../../lib/xlat/napt/store.ts";
import { configureNat64 } from "../../lib/xlat/nat64/settings.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import { comparable, ipv4, ipv6, udp, word } from "../support/packets.ts";

export const [HOST, POOL, SERVER] = ["2001:db8:6::10", "192.0.2.1", "198.51.100.2"];
export const embedded = (address) => `2001:db8:64::${address}`;
export const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];

export function configure(options = {}) {
  const { pool = [POOL], bind = [], allow = [], prefix = "2001:db8:64::/96", settings, ...limits } = options;
  return configureNat64({
    ...DEFAULT_TUNING,
    icmpRate: Infinity,
    prefix: parseIpv6Prefix(prefix),
    strictWkp: true,
    pool: mergePoolEntries(pool.map(parsePoolEntry)),
    statics: bind.map((text) => parseStaticBinding(text, 6)),
    staticOrigin: (index) => `bind ${index}`,
    allow: allow.map(parseIpv6Prefix),
    limits: { ...DEFAULT_LIMITS, maxSessions: 4096, ...limits },
    hostPrefixLength: 128,
    icmpSources: [],
    ...settings,
  });
}

export class Nat {
  now = 1_000_000;
  #packet = new Packet();
  #sent = [];
  #counts = XLAT_COUNTERS.allocate();

  constructor(options = {}, config = configure(options)) {
    this.config = config;
    this.store = new NaptStore(config.rules.napt.memory, config.rules.napt.policy);
    const sink = options.discard ? () => {} : (packet) => this.#sent.push(packet.contents().slice());
    this.translator = new Translator(config, allocateSharedState(), this.#counts, sink);
  }

  get counters() {
    return XLAT_COUNTERS.read([this.#counts]);
  }

  send(bytes) {
    this.#packet.load(bytes, this.now);
    const counter = XLAT_COUNTERS.names[this.translator.translate(this.#packet)];
    return { counter, packets: this.#sent.splice(0) };
  }

  /** Returns what the timers sent. */
  wait(seconds) {
    this.#packet.time = this.now += seconds * 1000;
    this.translator.tick(this.#packet);
    return this.#sent.splice(0);
  }

  /** Sends a flow's first packet out, checks its translation, and returns the flow. */
  open({ host = HOST, port = 2000, server = SERVER, serverPort = 4000 } = {}, upper = udp()) {
    const out6 = { from: host, fromPort: port, echoId: port, to: embedded(server), toPort: serverPort };
    const { counter, packets } = this.send(ipv6(out6, upper));
    assert.equal(counter, "packets6to4");
    const [address, mapped] = [
      packets[0].subarray(12, 16).join("."),
      word(packets[0], packets[0][9] === 1 ? 24 : 20),
    ];
    const out4 = { from: address, fromPort: mapped, echoId: mapped, to: server, toPort: serverPort };
    assertPackets(packets, [ipv4({ ...out4, ttl: 63 }, upper)]);
    return { address, port: mapped, out6, out4, in4: reversed(out4), in6: reversed(out6) };
  }

  assertIn({ in4, in6 }, upper = udp()) {
    const { counter, packets } = this.send(ipv4(in4, upper));
    assertPackets(packets, [ipv6({ ...in6, ttl: 63 }, upper)], counter);
  }

  assertOut({ out4, out6 }, upper = udp()) {
    const { counter, packets } = this.send(ipv6(out6, upper));
    assertPackets(packets, [ipv4({ ...out4, ttl: 63 }, upper)], counter);
  }
}

export const reversed = ({ from, to, fromPort, toPort, echoId }) => ({
  from: to,
  to: from,
  fromPort: toPort,
  toPort: fromPort,
  echoId,
});

/** The same binding, with another remote end. */
export const withRemote = (flow, address, port) => {
  const out4 = { ...flow.out4, to: address, toPort: port };
  const out6 = { ...flow.out6, to: embedded(address), toPort: port };
  return { out4, out6, in4: reversed(out4), in6: reversed(out6) };
};

export const assertPackets = (actual, expected, message) =>
  assert.deepEqual(actual.map(comparable), expected.map(comparable), message);
