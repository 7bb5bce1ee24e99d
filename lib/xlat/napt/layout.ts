// The records of the port-translation table. All start like a session's key, and in this order every lookup
// needs one run of words. A port word also holds the protocol, and an IPv4 inside address is IPv4-mapped.
import { type Ipv4, ipv6FromWords, ipv6ToWords } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/endpoint.ts";
import type { StaticBinding } from "./policy.ts";

export const [OUTSIDE, OUTSIDE_PORT, REMOTE, REMOTE_PORT, INSIDE, INSIDE_PORT] = [0, 1, 2, 3, 4, 8];
export const KEY_WORDS = 9;

/** One flow (RFC 6146 section 3.2). Without a binding, it shares its port with other hosts' flows. */
export const Session = {
  outLink: 9,
  inLink: 10,
  expires: 11,
  /** A `TcpState` under `STATE_MASK`. The bits above it are `FlowOffloader`'s. */
  state: 12,
  binding: 13,
  host: 14,
  width: 16,
} as const;
/** An inside endpoint and its outside one (section 3.1). */
export const Binding = {
  outLink: 2,
  inLink: 3,
  sessions: 9,
  pin: 10,
  firstFilter: 11,
  firstSession: 12,
  width: 14,
} as const;
/** A remote address that a binding has sessions with, for address-dependent filtering. */
export const Peer = { link: 3, sessions: 4, width: 6 } as const;
/** An inside host and its pool address. */
export const Host = { link: 1, sessions: 2, pins: 3, width: 9 } as const;

/** Remote ends that a pinned binding lets in. Port 0 is any. */
export const Filter = { address: 0, mask: 1, port: 2, next: 3, width: 5 } as const;
/** A session's place among those of its binding. It lies apart, so that a session still fills one cache line. */
export const Sibling = { next: 0, previous: 1, origin: 2, width: 3 } as const;
/** Flags: its host opened it; it is older than its binding's PCP mapping. Saved sessions hold these numbers. */
export const Origin = { inside: 1, aside: 2 } as const;

/**
 * Why a binding stays without a session. PCP's MAP lets in what its filters match, or anyone if it has none.
 * PCP's PEER lets in what its filters match, besides those that an ordinary binding would.
 */
export const Pin = { none: 0, static: 1, map: 2, peer: 3 } as const;

/** The table's clock counts tenths of a second, and wraps: compare two times by `isPast`. */
export const TICKS_PER_SECOND = 10;

export function ticksOf(milliseconds: number): number {
  return Math.floor(milliseconds * TICKS_PER_SECOND / 1000) | 0;
}

export function isPast(deadline: number, now: number): boolean {
  return ((now - deadline) | 0) > 0;
}

export function portWord(protocol: number, port: number): number {
  return protocol << 16 | port;
}

export function copyWords(from: Int32Array, start: number, to: Int32Array, at: number, count: number): void {
  for (let word = 0; word < count; word++) to[at + word] = from[start + word];
}

export function writeMappedIpv4(address: number, into: Int32Array): void {
  into[0] = into[1] = 0;
  into[2] = 0xffff;
  into[3] = address;
}

export function holdsMappedIpv4(words: Int32Array, at: number): boolean {
  return (words[at] | words[at + 1]) === 0 && words[at + 2] === 0xffff;
}

export function keyOfBinding({ protocol, inside, outside }: StaticBinding): Int32Array {
  const key = new Int32Array(KEY_WORDS);
  if (typeof inside.address === "number") writeMappedIpv4(inside.address, key.subarray(INSIDE));
  else ipv6ToWords(inside.address, key.subarray(INSIDE));
  key[INSIDE_PORT] = portWord(protocol, inside.port);
  key[OUTSIDE] = outside.address;
  key[OUTSIDE_PORT] = portWord(protocol, outside.port);
  return key;
}

export interface FlowEnds extends StaticBinding {
  readonly remote: Endpoint;
}

/** The key at `at`, for people. */
export function readKey(words: Int32Array, at: number): FlowEnds {
  const ipv4 = (word: number): Ipv4 => words[at + word] >>> 0;
  const port = (word: number): number => words[at + word] & 0xffff;
  const inside = at + INSIDE;
  return {
    protocol: words[at + INSIDE_PORT] >> 16,
    inside: {
      address: holdsMappedIpv4(words, inside) ? ipv4(INSIDE + 3) : ipv6FromWords(words.subarray(inside)),
      port: port(INSIDE_PORT),
    },
    outside: { address: ipv4(OUTSIDE), port: port(OUTSIDE_PORT) },
    remote: { address: ipv4(REMOTE), port: port(REMOTE_PORT) },
  };
}
