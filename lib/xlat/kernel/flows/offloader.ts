// Keeps the kernel's flows in step with the sessions. The caller holds the table's lock.
import type { Records } from "../../../base/shared_records.ts";
import { ICMP, TCP } from "../../../ip/protocol.ts";
import { BpfMap } from "../../../os/bpf/map.ts";
import { Count } from "../../counters.ts";
import {
  copyWords,
  INSIDE,
  INSIDE_PORT,
  isPast,
  OUTSIDE,
  OUTSIDE_PORT,
  REMOTE,
  REMOTE_PORT,
  Session,
  TICKS_PER_SECOND,
  writeMappedIpv4,
} from "../../napt/layout.ts";
import type { Timeouts } from "../../napt/policy.ts";
import { STATE_MASK, TcpState } from "../../napt/tcp_state.ts";
import { CAPACITY, COUNT, DESCRIPTOR, End, FlowKey, flowMapShape, FlowValue, INBOUND } from "./layout.ts";

/** A session's state word also holds this flag and, above it, a count of its packets. */
const IN_KERNEL = 0x80;
const ONE_PACKET = 0x100;
/** A shorter exchange, such as a DNS query, would not repay the system calls. */
export const PACKETS_BEFORE_OFFLOAD = 8;
/** How often the kernel is asked about a session, and how long an idle one keeps its place there. */
const QUIET_TICKS = 5 * TICKS_PER_SECOND;

export class FlowOffloader {
  readonly #control: Int32Array;
  readonly #words: Int32Array;
  readonly #timeouts: Timeouts;
  readonly #key = new Int32Array(FlowKey.width);
  readonly #keyEnd = this.#key.subarray(FlowKey.end);
  readonly #value = new Int32Array(FlowValue.width);
  #knownMap: BpfMap | undefined;

  constructor(control: Int32Array, sessions: Records, timeouts: Timeouts) {
    this.#control = control;
    this.#words = sessions.words;
    this.#timeouts = timeouts;
  }

  get count(): number {
    return this.#control[COUNT];
  }

  holds(session: number): boolean {
    return (this.#words[session + Session.state] & IN_KERNEL) !== 0;
  }

  /** For each packet that userspace passes by a session, once that has changed the session's state. */
  notePacket(session: number, now: number, counts: Float64Array): void {
    const control = this.#control;
    if (control[CAPACITY] === 0) return;
    const words = this.#words;
    const at = session + Session.state;
    const protocol = words[session + INSIDE_PORT] >> 16;
    // In any other state, even a plain segment may change the state or must leave the timer alone.
    if (protocol === TCP && (words[at] & STATE_MASK) !== TcpState.established) return this.withdraw(session);
    if (protocol === ICMP || this.holds(session)) return;
    if ((words[at] += ONE_PACKET) < PACKETS_BEFORE_OFFLOAD * ONE_PACKET) return;
    words[at] &= STATE_MASK;
    const isAdded = control[COUNT] < control[CAPACITY] && this.#add(session, now);
    counts[isAdded ? Count.sessionsToKernel : Count.sessionsKernelFull]++;
  }

  /** The kernel forwards nothing more for the session. */
  withdraw(session: number): void {
    if (!this.holds(session)) return;
    this.#map.delete(this.#keyOf(session, true));
    this.#map.delete(this.#keyOf(session, false));
    this.#words[session + Session.state] &= STATE_MASK;
    this.#control[COUNT]--;
  }

  /** For a session that the kernel holds, before its timer is judged. One that has gone quiet is withdrawn. */
  review(session: number, now: number): void {
    const patience = Math.min(QUIET_TICKS, this.#lifetimeOf(session));
    if (Math.abs(this.#quietFor(session, now)) < patience) return;
    this.catchUp(session, now);
    if (this.#quietFor(session, now) >= patience) this.withdraw(session);
  }

  /** Starts the session's lifetime again from the last packet that the kernel forwarded. */
  catchUp(session: number, now: number): void {
    const words = this.#words;
    const lifetime = this.#lifetimeOf(session);
    // A last packet far in the future means that a reload has shortened the lifetime.
    let isKnown = this.#quietFor(session, now) > -TICKS_PER_SECOND;
    for (let direction = 0; direction < 2; direction++) {
      if (!this.#map.read(this.#keyOf(session, direction === 0), this.#value)) continue;
      const expires = (this.#value[FlowValue.seen] + lifetime) | 0;
      if (!isKnown || isPast(words[session + Session.expires], expires)) {
        words[session + Session.expires] = expires;
      }
      isKnown = true;
    }
  }

  get #map(): BpfMap {
    const descriptor = this.#control[DESCRIPTOR];
    if (this.#knownMap?.descriptor === descriptor) return this.#knownMap;
    return this.#knownMap = new BpfMap(flowMapShape(this.#control[CAPACITY]), descriptor);
  }

  #lifetimeOf(session: number): number {
    const isTcp = this.#words[session + INSIDE_PORT] >> 16 === TCP;
    return (isTcp ? this.#timeouts.tcpEstablishedTimeout : this.#timeouts.udpTimeout) * TICKS_PER_SECOND;
  }

  /** As far as the table knows. */
  #quietFor(session: number, now: number): number {
    return (now - this.#words[session + Session.expires] + this.#lifetimeOf(session)) | 0;
  }

  #add(session: number, now: number): boolean {
    this.#words[session + Session.state] |= IN_KERNEL;
    this.#control[COUNT]++;
    this.#value[FlowValue.seen] = now;
    for (let direction = 0; direction < 2; direction++) {
      this.#writeEnd(session, direction !== 0, this.#value);
      if (this.#map.trySet(this.#keyOf(session, direction === 0), this.#value)) continue;
      this.withdraw(session);
      return false;
    }
    return true;
  }

  #keyOf(session: number, isFromInside: boolean): Int32Array {
    const key = this.#key;
    key[FlowKey.remote] = this.#words[session + REMOTE];
    key[FlowKey.remotePort] = this.#words[session + REMOTE_PORT] | (isFromInside ? 0 : INBOUND);
    this.#writeEnd(session, isFromInside, this.#keyEnd);
    return key;
  }

  #writeEnd(session: number, isInside: boolean, into: Int32Array): void {
    if (isInside) return copyWords(this.#words, session + INSIDE, into, 0, End.width);
    writeMappedIpv4(this.#words[session + OUTSIDE], into);
    into[End.port] = this.#words[session + OUTSIDE_PORT];
  }
}
