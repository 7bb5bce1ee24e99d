// Top talkers, from a sample of the packets. A host counts as sending under the address that its packets arrive
// with, and as receiving under the one that they leave with, which is the same address in every mode.
import { sharedWords } from "../../base/shared_memory.ts";
import { formatIpv4, formatIpv6Words } from "../../ip/address.ts";
import { IPV4_HEADER, IPV6_HEADER } from "../../ip/header.ts";
import { transportHeaderLength } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import type { Pace } from "../../service/listing.ts";
import type { TalkerRow } from "../../service/tables.ts";
import { TICK_MS } from "../mapper.ts";

const WINDOW_MS = 5000;
/** With this many samples in one tick, the chance of the next is halved. */
export const SAMPLES_PER_STEP = 32;
const RAREST = 0xffff;
/** More than a window's worth at any steady rate. */
export const RING = 16384;
/** A sample's words, after four of address. The place of sample 0 holds how many were written. */
export const Sample = { flags: 4, time: 5, packets: 6, bytes: 7, width: 8 } as const;
export const [IS_IPV6, IS_RECEIVED] = [1, 2];

/** For one worker to write, and the main thread to read. */
export function allocateSamples(): ArrayBufferLike {
  return sharedWords((RING + 1) * Sample.width).buffer;
}

const placeOf = (sample: number): number => ((sample & (RING - 1)) + 1) * Sample.width;

/** Picks packets at random, more rarely the more there are, and weighs each by its chance. */
export class Sampler {
  readonly #words: Int32Array;
  readonly #amounts: Float32Array;
  #random = 0x2545f491;
  #mask = 0;
  #taken = 0;
  #lastTick = 0;
  /** How many packets the one in hand stands for; 0 if it was not picked. */
  #weight = 0;

  constructor(memory: ArrayBufferLike) {
    this.#words = new Int32Array(memory);
    this.#amounts = new Float32Array(memory);
  }

  tick(time: number): void {
    this.#mask >>= Math.min(31, Math.round((time - this.#lastTick) / TICK_MS));
    this.#lastTick = time;
    this.#taken = this.#weight = 0;
  }

  arrives(packet: Packet): void {
    // Marsaglia's xorshift. Every Nth packet would miss one side of a strict exchange.
    let random = this.#random;
    random ^= random << 13;
    random ^= random >>> 17;
    this.#random = random ^= random << 5;
    this.#weight = (random & this.#mask) === 0 ? this.#mask + 1 : 0;
    if (this.#weight === 0) return;
    this.#record(packet, 0);
    if (++this.#taken % SAMPLES_PER_STEP === 0) this.#mask = (this.#mask << 1 | 1) & RAREST;
  }

  /** For whatever is sent on account of the packet that last arrived. */
  leaves(packet: Packet): void {
    if (this.#weight !== 0) this.#record(packet, IS_RECEIVED);
  }

  #record(packet: Packet, direction: number): void {
    const { view, start, end, segmentSize } = packet;
    const isIpv6 = packet.bytes[start] >> 4 === 6;
    if (end - start < (isIpv6 ? IPV6_HEADER : IPV4_HEADER)) return;
    const words = this.#words;
    const at = placeOf(words[0]);
    const address = start + (isIpv6 ? (direction ? 24 : 8) : direction ? 16 : 12);
    for (let word = 0; word < 4; word++) {
      words[at + word] = isIpv6 || word === 0 ? view.getInt32(address + 4 * word) : 0;
    }
    const headers = segmentSize === 0 ? 0 : packet.checksumStart - start + transportHeaderLength(packet);
    const segments = segmentSize === 0 ? 1 : Math.max(1, Math.ceil((end - start - headers) / segmentSize));
    words[at + Sample.flags] = direction | (isIpv6 ? IS_IPV6 : 0);
    words[at + Sample.time] = packet.time;
    this.#amounts[at + Sample.packets] = this.#weight * segments;
    this.#amounts[at + Sample.bytes] = this.#weight * (end - start + (segments - 1) * headers);
    Atomics.add(words, 0, 1);
  }
}

/** `now` is on the packets' clock. */
export async function readTalkers(
  workers: readonly ArrayBufferLike[],
  now: number,
  pace: Pace,
): Promise<TalkerRow[]> {
  const hosts = new Map<string, { sent: number; received: number; packets: number }>();
  for (const memory of workers) {
    const written = Atomics.load(new Int32Array(memory), 0);
    const words = new Int32Array(memory).slice();
    const amounts = new Float32Array(words.buffer);
    // The oldest samples may have been overwritten during the copy.
    for (let back = 1; back <= RING - RING / 16; back++) {
      const at = placeOf(written - back);
      const age = (now - words[at + Sample.time]) | 0;
      if (amounts[at + Sample.packets] === 0 || age >= WINDOW_MS || age < -WINDOW_MS) break;
      if (age < 0) continue;
      const flags = words[at + Sample.flags];
      const address = flags & IS_IPV6
        ? formatIpv6Words(words.subarray(at, at + 4))
        : formatIpv4(words[at] >>> 0);
      const host = hosts.get(address) ?? { sent: 0, received: 0, packets: 0 };
      hosts.set(address, host);
      host[flags & IS_RECEIVED ? "received" : "sent"] += amounts[at + Sample.bytes];
      host.packets += amounts[at + Sample.packets];
      if (back % 256 === 0) await pace.rest();
    }
  }
  const bitRate = (bytes: number): number => Math.round(bytes * 8000 / WINDOW_MS);
  return Array.from(hosts, ([address, { sent, received, packets }]) => ({
    address,
    bitsPerSecond: bitRate(sent) + bitRate(received),
    sentBitsPerSecond: bitRate(sent),
    receivedBitsPerSecond: bitRate(received),
    packetsPerSecond: packets * 1000 / WINDOW_MS,
  })).sort((a, b) => b.bitsPerSecond - a.bitsPerSecond);
}
