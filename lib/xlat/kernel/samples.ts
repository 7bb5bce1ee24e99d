// The kernel's part of the top talkers: `Sampler` as a piece of a program, writing the same ring.
import {
  call,
  type Code,
  jumpIf,
  jumpIf32,
  label,
  load,
  piece,
  set,
  set32,
  setMapValue,
  store,
  swapBytes,
} from "../../os/bpf/instructions.ts";
import type { BpfMap, MapShape } from "../../os/bpf/map.ts";
import { IS_IPV6, IS_RECEIVED, RING, Sample, SAMPLES_PER_STEP } from "../listing/talkers.ts";
import { TICK_MS } from "../mapper.ts";
import { ARRIVED, type Field, LEAVING, read, SEGMENTS, WIRE_BYTES, WORDS } from "./program/frame.ts";

const SAMPLE_BYTES = Sample.width * 4;
/** Offsets in the place of sample 0. CPUs may race for them, which costs a sample now and then. */
const [WRITTEN, MASK, LAST_TICK, TAKEN] = [0, 4, 8, 12];
/** The largest packet, at this weight, still fits 32 bits. */
const RAREST = 0x1fff;

export const SAMPLES: MapShape = {
  name: "samples",
  type: "array",
  keySize: 4,
  valueSize: (RING + 1) * SAMPLE_BYTES,
  capacity: 1,
};

/** `growth` is how much longer a packet is as IPv6. r7 is the ring, r8 the time and r9 the packet's weight. */
export function samplePacket(samples: BpfMap, growth: number, arrived: 4 | 6, leaving: 4 | 6): Code {
  const [sameTick, done] = [label("pick at random"), label("sampled")];
  const decay = label("pick more often");
  return piece(
    "sample for the top talkers",
    setMapValue("r7", samples),
    call("ktime_get_coarse_ns"),
    set("r0", "/=", 1e6),
    set("r8", "=", "r0"),
    set("r0", "/=", TICK_MS),
    load(4, "r9", "r7", MASK),
    load(4, "r1", "r7", LAST_TICK),
    jumpIf32("r0", "==", "r1", sameTick),
    store(4, "r7", LAST_TICK, "r0"),
    store(4, "r7", TAKEN, 0),
    set32("r0", "-=", "r1"),
    jumpIf32("r0", "<", 31, decay),
    set32("r0", "=", 31),
    decay,
    set32("r9", ">>=", "r0"),
    store(4, "r7", MASK, "r9"),
    sameTick,
    call("get_prandom_u32"),
    jumpIf("r0", "&", "r9", done),
    set("r9", "+=", 1),
    record(ARRIVED + (arrived === 6 ? 8 : 12), arrived, 0, 0),
    record(LEAVING + (leaving === 6 ? 24 : 16), leaving, IS_RECEIVED, leaving === 6 ? growth : -growth),
    load(4, "r1", "r7", TAKEN),
    set("r1", "+=", 1),
    store(4, "r7", TAKEN, "r1"),
    jumpIf("r1", "&", SAMPLES_PER_STEP - 1, done),
    set("r9", "<<=", 1),
    set("r9", "-=", 1),
    set("r9", "&=", RAREST),
    store(4, "r7", MASK, "r9"),
    done,
  );
}

function record(address: Field, version: 4 | 6, direction: number, growth: number): Code {
  const put = (word: number, value: "r1" | "r8" | number): Code =>
    store(4, "r2", SAMPLE_BYTES + 4 * word, value);
  return [
    load(4, "r4", "r7", WRITTEN),
    set("r1", "=", "r4"),
    set("r1", "&=", RING - 1),
    set("r1", "*=", SAMPLE_BYTES),
    set("r2", "=", "r7"),
    set("r2", "+=", "r1"),
    WORDS.slice(0, version === 6 ? 4 : 1).map((
      at,
    ) => [read("r1", address + at), swapBytes(4, "r1"), put(at / 4, "r1")]),
    put(Sample.flags, direction | (version === 6 ? IS_IPV6 : 0)),
    put(Sample.time, "r8"),
    read("r1", SEGMENTS),
    set("r1", "*=", "r9"),
    put(Sample.packets, "r1"),
    set("r1", "*=", growth),
    read("r3", WIRE_BYTES),
    set("r3", "*=", "r9"),
    set("r1", "+=", "r3"),
    put(Sample.bytes, "r1"),
    set("r4", "+=", 1),
    store(4, "r7", WRITTEN, "r4"),
  ];
}

/** A copy of the ring for `readTalkers`, whose amounts are floating point, which eBPF lacks. */
export function readSamples(samples: BpfMap): ArrayBufferLike {
  const words = new Uint32Array(samples.valueSize / 4);
  samples.read(Uint32Array.of(0), words);
  const amounts = new Float32Array(words.buffer);
  for (let at = Sample.width; at < words.length; at += Sample.width) {
    for (const word of [at + Sample.packets, at + Sample.bytes]) amounts[word] = words[word];
  }
  return words.buffer;
}
