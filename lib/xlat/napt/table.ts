// The port-translation table, as a packet thread uses it (RFC 6146 sections 3.5 and 3.6). The inside may be of
// either family. Each method gives the flow's endpoints their `mappedPort`, and leaves their addresses to
// the caller: on PROCEED they are in `outsideAddress` and `insideAddress`.
import { lock, unlock } from "../../base/shared_memory.ts";
import { NO_RECORD } from "../../base/shared_records.ts";
import type { Packet } from "../../ip/packet.ts";
import { ICMP, ICMPV6, TCP, UDP } from "../../ip/protocol.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Outlet } from "../mapper.ts";
import type { SharedState } from "../shared_state.ts";
import { HeldSyns } from "./held_syns.ts";
import {
  Binding,
  copyWords,
  Host,
  INSIDE,
  INSIDE_PORT,
  KEY_WORDS,
  Origin,
  OUTSIDE,
  OUTSIDE_PORT,
  Pin,
  portWord,
  REMOTE,
  REMOTE_PORT,
  Session,
  TICKS_PER_SECOND,
  ticksOf,
} from "./layout.ts";
import type { NaptPolicy } from "./policy.ts";
import { Pool } from "./pool.ts";
import { PortChooser } from "./port_chooser.ts";
import { type NaptMemory, NaptStore } from "./store.ts";
import { Sweeper } from "./sweeper.ts";
import { advanceTcp, LONG_LIFE, SHORT_LIFE, STATE_MASK, SYN, TcpState } from "./tcp_state.ts";

/** The part of a mode's rules that is its table. */
export interface Napt {
  readonly policy: NaptPolicy;
  readonly memory: NaptMemory;
}

const TCP_FLAGS = 13;

export class NaptTable {
  readonly pool: Pool;
  readonly #policy: NaptPolicy;
  readonly #store: NaptStore;
  readonly #chooser: PortChooser;
  readonly #syns: HeldSyns;
  readonly #sweeper: Sweeper;
  readonly #counts: Float64Array;
  readonly #key = new Int32Array(KEY_WORDS);
  /** Four words; an IPv4 address is IPv4-mapped. */
  readonly insideAddress: Int32Array = this.#key.subarray(INSIDE, INSIDE + 4);

  /** `embedRemote` writes the IPv6 address by which an IPv6 inside knows a remote host. */
  constructor(
    { policy, memory }: Napt,
    shared: SharedState,
    counts: Float64Array,
    embedRemote?: (remote: number, into: Int32Array) => void,
  ) {
    this.pool = new Pool(policy.pool);
    this.#policy = policy;
    this.#store = new NaptStore(memory, policy);
    this.#chooser = new PortChooser(this.#store, this.pool, shared.isRepeatable);
    this.#syns = new HeldSyns(memory.heldSyns);
    this.#sweeper = new Sweeper(this.#store, this.#syns, policy, counts, embedRemote);
    this.#counts = counts;
  }

  /** Signed. */
  get outsideAddress(): number {
    return this.#key[OUTSIDE];
  }

  /** A packet from `inside` to `flow.destination.ipv4`. */
  outbound(flow: Flow, inside: Int32Array, packet: Packet): Outcome {
    if (
      !this.#keyInside(flow.protocol, inside, flow.source.port, flow.destination.ipv4, flow.destination.port)
    ) {
      return Count.dropUnsupportedProtocol;
    }
    const outcome = this.#pass(flow, packet, true);
    flow.source.mappedPort = this.#key[OUTSIDE_PORT] & 0xffff;
    return outcome;
  }

  /** A packet from `flow.source.ipv4` to `flow.destination.ipv4`. */
  inbound(flow: Flow, packet: Packet): Outcome {
    const { protocol, source, destination } = flow;
    if (!this.#keyOutside(protocol, destination.ipv4, destination.port, source.ipv4, source.port)) {
      return Count.dropUnsupportedProtocol;
    }
    const outcome = this.#pass(flow, packet, false);
    destination.mappedPort = this.#key[INSIDE_PORT] & 0xffff;
    return outcome;
  }

  /** An ICMP error on its way out, about a packet from `quoted.source.ipv4` to `inside`. */
  outboundError({ protocol, source, destination }: Flow, inside: Int32Array): Outcome {
    const isKnown = this.#keyInside(protocol, inside, destination.port, source.ipv4, source.port) &&
      this.#recall(true);
    destination.mappedPort = this.#key[OUTSIDE_PORT] & 0xffff;
    return isKnown ? PROCEED : Count.dropNoSession;
  }

  /** An ICMP error on its way in, about a packet from `quoted.source.ipv4` to `quoted.destination.ipv4`. */
  inboundError({ protocol, source, destination }: Flow): Outcome {
    const isKnown =
      this.#keyOutside(protocol, source.ipv4, source.port, destination.ipv4, destination.port) &&
      this.#recall(false);
    source.mappedPort = this.#key[INSIDE_PORT] & 0xffff;
    return isKnown ? PROCEED : Count.dropNoSession;
  }

  /** For `Mapper.tick`. Its probes are addressed to inside hosts, in their own family. */
  tick(packet: Packet, outlet: Outlet): void {
    this.#sweeper.run(packet, outlet);
  }

  #keyInside(
    protocol: number,
    address: Int32Array,
    port: number,
    remote: number,
    remotePort: number,
  ): boolean {
    copyWords(address, 0, this.#key, INSIDE, 4);
    return this.#keyPorts(protocol, INSIDE_PORT, port, remote, remotePort);
  }

  #keyOutside(protocol: number, address: number, port: number, remote: number, remotePort: number): boolean {
    this.#key[OUTSIDE] = address;
    return this.#keyPorts(protocol, OUTSIDE_PORT, port, remote, remotePort);
  }

  #keyPorts(protocol: number, portAt: number, port: number, remote: number, remotePort: number): boolean {
    const key = this.#key;
    // A ping has one identifier, which is the inside end's.
    const isPing = protocol === ICMP || protocol === ICMPV6;
    key[portAt] = portWord(isPing ? ICMP : protocol, port);
    key[REMOTE] = remote;
    key[REMOTE_PORT] = isPing ? 0 : remotePort;
    return port >= 0 && (isPing || protocol === TCP || protocol === UDP);
  }

  /** Completes the key from its session, which an error does not keep alive (RFC 5508 REQ-6). */
  #recall(isFromInside: boolean): boolean {
    const store = this.#store;
    lock(store.control);
    const session = (isFromInside ? store.sessionsByInside : store.sessionsByOutside).find(this.#key);
    if (session !== NO_RECORD) copyWords(store.sessions.words, session, this.#key, 0, KEY_WORDS);
    unlock(store.control);
    return session !== NO_RECORD;
  }

  /** Completes the key from the flow's session, opening one if need be, and keeps that session alive. */
  #pass(flow: Flow, packet: Packet, isFromInside: boolean): Outcome {
    const store = this.#store;
    const now = ticksOf(packet.time);
    // Only a SYN opens a TCP session. In other protocols any packet does.
    const flags = flow.protocol === TCP ? packet.bytes[flow.payloadStart + TCP_FLAGS] : SYN;
    lock(store.control);
    try {
      const session = (isFromInside ? store.sessionsByInside : store.sessionsByOutside).find(this.#key);
      if (session !== NO_RECORD) {
        copyWords(store.sessions.words, session, this.#key, 0, KEY_WORDS);
        this.#refresh(session, flags, isFromInside, now);
        store.offloader.notePacket(session, now, this.#counts);
        return PROCEED;
      }
      if (isFromInside) return this.#openOutbound(flags, now);
      const outcome = this.#openInbound(flags, now);
      const mayWait = (outcome === Count.dropNoBinding || outcome === Count.dropFiltered) &&
        this.#policy.holdSyns && flow.protocol === TCP && (flags & SYN) !== 0;
      return mayWait && this.#syns.hold(this.#key, packet, now) ? Count.synsHeld : outcome;
    } finally {
      unlock(store.control);
    }
  }

  #refresh(session: number, flags: number, isFromInside: boolean, now: number): void {
    const { words } = this.#store.sessions;
    const policy = this.#policy;
    const protocol = words[session + INSIDE_PORT] >> 16;
    let lifetime = protocol === UDP ? policy.udpTimeout : policy.icmpTimeout;
    if (protocol === TCP) {
      const state = words[session + Session.state];
      const next = advanceTcp(state & STATE_MASK, flags, isFromInside);
      words[session + Session.state] = state & ~STATE_MASK | next & STATE_MASK;
      if (!(next & (LONG_LIFE | SHORT_LIFE))) return;
      lifetime = next & LONG_LIFE ? policy.tcpEstablishedTimeout : policy.tcpTransitoryTimeout;
    }
    words[session + Session.expires] = now + lifetime * TICKS_PER_SECOND;
  }

  #openOutbound(flags: number, now: number): Outcome {
    const store = this.#store;
    const key = this.#key;
    let binding = store.bindingsByInside.find(key);
    if (binding !== NO_RECORD) copyWords(store.bindings.words, binding, key, OUTSIDE, REMOTE);
    // Another host may be sharing this port toward the same remote end.
    const fits = binding !== NO_RECORD && store.sessionsByOutside.find(key) === NO_RECORD;
    // Section 3.5.2.2: in CLOSED, other segments pass by the binding alone.
    if (!(flags & SYN)) return fits ? PROCEED : Count.dropNoSession;

    const refusal = this.#checkLimits(1);
    if (refusal !== PROCEED) return refusal;
    if (!fits) {
      if (store.log.isFull) return Count.dropBindingLogFull;
      if (binding === NO_RECORD && this.#chooser.chooseUnbound(key, now)) {
        binding = store.addBinding(key, now);
      } else if (this.#policy.sharePorts && this.#chooser.chooseShared(key, now)) {
        binding = NO_RECORD;
        this.#counts[Count.sessionsSharingPort]++;
      } else {
        return Count.dropPoolExhausted;
      }
    }
    this.#open(binding, flags, true, now);
    return PROCEED;
  }

  #openInbound(flags: number, now: number): Outcome {
    const store = this.#store;
    const key = this.#key;
    const binding = store.bindingsByOutside.find(key);
    if (binding === NO_RECORD) return Count.dropNoBinding;
    copyWords(store.bindings.words, binding + INSIDE, key, INSIDE, KEY_WORDS - INSIDE);
    if (!this.#admits(binding)) return Count.dropFiltered;
    // The host already talks to this remote end through a shared port, where its replies would go.
    if (store.sessionsByInside.find(key) !== NO_RECORD) return Count.dropNoSession;
    if (!(flags & SYN)) return PROCEED;
    // Section 5.3: strangers must not be able to use up what a host needs for its own flows.
    const refusal = this.#checkLimits(2);
    if (refusal === PROCEED) this.#open(binding, flags, false, now);
    return refusal;
  }

  #admits(binding: number): boolean {
    const { filtering } = this.#policy;
    const store = this.#store;
    if (store.pinAdmits(binding, this.#key)) return true;
    if (store.bindings.words[binding + Binding.pin] === Pin.map) return false;
    return filtering === "endpoint-independent" ||
      (filtering === "address-dependent" && store.peersByOutside.find(this.#key) !== NO_RECORD);
  }

  /** Whether a new session fits in each cap divided by `divisor`. */
  #checkLimits(divisor: number): Outcome {
    const { sessions, hosts } = this.#store;
    if (sessions.count * divisor >= sessions.capacity) return Count.dropSessionLimit;
    const host = this.#store.findHost(this.#key);
    const held = host === NO_RECORD ? 0 : hosts.words[host + Host.sessions];
    return held * divisor >= this.#policy.maxSessionsPerHost ? Count.dropHostLimit : PROCEED;
  }

  #open(binding: number, flags: number, isFromInside: boolean, now: number): void {
    const key = this.#key;
    const session = this.#store.addSession(key, binding, now, isFromInside ? Origin.inside : 0);
    if (key[INSIDE_PORT] >> 16 === TCP && this.#syns.release(key) && isFromInside) {
      this.#store.sessions.words[session + Session.state] = TcpState.outsideInit;
    }
    this.#refresh(session, flags, isFromInside, now);
    this.#counts[Count.sessionsCreated]++;
  }
}
