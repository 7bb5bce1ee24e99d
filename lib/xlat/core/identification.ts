// IPv4 Identification values (RFC 7915 section 5.1), from counters picked by a keyed hash of the
// addresses, as in RFC 7739 section 5.3. Other people's traffic then says little about a flow's next value.
import type { Header } from "../../ip/header.ts";
import { type RandomFill, sharedRandomWords } from "../../base/shared_memory.ts";
import { mix } from "../../ip/prefix_table.ts";

export const COUNTERS = 4096;
const KEY_WORDS = 2;

export function allocateIdentifications(random: RandomFill): Int32Array {
  const state = sharedRandomWords(COUNTERS + KEY_WORDS, random);
  // Far from the end of their 32 bits, where a port set's round is cut short.
  for (let at = 0; at < COUNTERS; at++) state[at] &= 0xffff;
  return state;
}

/** Reserves `count` consecutive values for the IPv4 flow of `header`, and returns the first. */
export function takeIdentifications(state: Int32Array, header: Header, count: number): number {
  return advance(state, header, count) & 0xffff;
}

/** The flow's next place in a round of `length`. By 16 bits, a round that does not divide 65536 would repeat early. */
export function takePlace(state: Int32Array, header: Header, length: number): number {
  return (advance(state, header, 1) >>> 0) % length;
}

function advance(state: Int32Array, header: Header, count: number): number {
  const flow = mix(
    mix(mix(state[COUNTERS] ^ header.source.ipv4) ^ header.destination.ipv4) ^ header.protocol,
  );
  const offset = mix(flow ^ state[COUNTERS + 1]) >>> 16;
  return (Atomics.add(state, flow & (COUNTERS - 1), count) + offset) | 0;
}
