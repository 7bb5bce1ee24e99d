// Ends the sessions whose time is up. The threads take turns, each going on from where the last one stopped.
import { lock, unlock } from "../../base/shared_memory.ts";
import { checksumOf, sumBytes } from "../../ip/checksum.ts";
import { Header, IPV6_HEADER } from "../../ip/header.ts";
import { HEADROOM, type Packet } from "../../ip/packet.ts";
import { checksumOffsetOf, TCP, TCP_HEADER } from "../../ip/protocol.ts";
import { writeHeader } from "../../ip/write_header.ts";
import { Count } from "../counters.ts";
import type { Outlet } from "../mapper.ts";
import type { HeldSyns } from "./held_syns.ts";
import {
  copyWords,
  holdsMappedIpv4,
  INSIDE,
  INSIDE_PORT,
  isPast,
  REMOTE,
  REMOTE_PORT,
  Session,
  TICKS_PER_SECOND,
  ticksOf,
} from "./layout.ts";
import type { Timeouts } from "./policy.ts";
import { LAST_SWEEP, type NaptStore, SWEEP_CURSOR } from "./store.ts";
import { ACK, STATE_MASK, TcpState } from "./tcp_state.ts";

/** The longest that a session outlives its time. */
const PASS_TICKS = 4 * TICKS_PER_SECOND;
/** Records looked at for each taking of the lock. A table this small is swept whole every time. */
const STRETCH = 1024;

export class Sweeper {
  readonly #store: NaptStore;
  readonly #syns: HeldSyns;
  readonly #timeouts: Timeouts;
  readonly #counts: Float64Array;
  readonly #embedRemote: ((remote: number, into: Int32Array) => void) | undefined;
  readonly #probe = new Header();

  constructor(
    store: NaptStore,
    syns: HeldSyns,
    timeouts: Timeouts,
    counts: Float64Array,
    embedRemote: ((remote: number, into: Int32Array) => void) | undefined,
  ) {
    this.#store = store;
    this.#syns = syns;
    this.#timeouts = timeouts;
    this.#counts = counts;
    this.#embedRemote = embedRemote;
  }

  run(packet: Packet, outlet: Outlet): void {
    const { control, sessions } = this.#store;
    const now = ticksOf(packet.time);
    const elapsed = Math.abs((now - Atomics.exchange(control, LAST_SWEEP, now)) | 0);
    if (elapsed === 0) return;
    const total = sessions.last / Session.width;
    let due = Math.min(total, Math.max(STRETCH, Math.ceil(total * elapsed / PASS_TICKS)));
    do {
      lock(control);
      try {
        while (this.#syns.takeExpired(packet, now)) outlet.refuse(packet, Count.dropSynUnanswered);
        this.#sweep(Math.min(due, STRETCH), now, packet, outlet);
      } finally {
        unlock(control);
      }
    } while ((due -= STRETCH) > 0);
  }

  #sweep(count: number, now: number, packet: Packet, outlet: Outlet): void {
    const store = this.#store;
    const { words, last } = store.sessions;
    let session = store.control[SWEEP_CURSOR];
    for (let left = count; left > 0; left--) {
      session = session >= last ? Session.width : session + Session.width;
      if (store.offloader.holds(session)) store.offloader.review(session, now);
      if (!isPast(words[session + Session.expires], now) || !store.sessions.isInUse(session)) continue;
      if ((words[session + Session.state] & STATE_MASK) === TcpState.established) {
        words[session + Session.state] = TcpState.transitory;
        words[session + Session.expires] += this.#timeouts.tcpTransitoryTimeout * TICKS_PER_SECOND;
        if (!isPast(words[session + Session.expires], now)) {
          this.#sendProbe(session, packet, outlet);
          continue;
        }
      }
      if (store.log.isFull) break;
      store.removeSession(session, now);
      this.#counts[Count.sessionsExpired]++;
    }
    store.control[SWEEP_CURSOR] = session;
  }

  /** RFC 6146 section 3.5.2.2: a bare ACK of nothing, which a host that still has the connection answers. */
  #sendProbe(session: number, packet: Packet, outlet: Outlet): void {
    const { words } = this.#store.sessions;
    const { view } = packet;
    const probe = this.#probe;
    const version = holdsMappedIpv4(words, session + INSIDE) ? 4 : 6;
    const at = probe.payloadStart = HEADROOM + IPV6_HEADER;
    probe.payloadLength = TCP_HEADER;
    probe.protocol = TCP;
    probe.hopLimit = 64;
    probe.dontFragment = true;
    probe.source.ipv4 = words[session + REMOTE];
    this.#embedRemote?.(probe.source.ipv4, probe.source.ipv6);
    probe.destination.ipv4 = words[session + INSIDE + 3];
    copyWords(words, session + INSIDE, probe.destination.ipv6, 0, 4);

    packet.end = at + TCP_HEADER;
    packet.bytes.fill(0, at, packet.end);
    view.setUint16(at, words[session + REMOTE_PORT]);
    view.setUint16(at + 2, words[session + INSIDE_PORT]);
    view.setUint16(at + 12, (TCP_HEADER / 4) << 12 | ACK);
    const sum = sumBytes(view, at, packet.end) + probe.sumAddresses(version) + TCP + TCP_HEADER;
    view.setUint16(at + checksumOffsetOf(TCP), checksumOf(sum));
    packet.start = writeHeader(view, version, probe);
    packet.clearOffloads();
    outlet.send(packet);
    this.#counts[Count.tcpProbesSent]++;
  }
}
