import { atomicAdd, type Code, jumpIf, label, lookUp, piece } from "../../../os/bpf/instructions.ts";
import type { BpfMap, MapShape } from "../../../os/bpf/map.ts";
import { read, SCRATCH, SEGMENTS, WIRE_BYTES, write } from "./frame.ts";

/** The translator's counters that a program adds to, in the order of `counters.sums()`. */
export const KERNEL_COUNTS = [
  "packets4to6",
  "bytes4to6",
  "packets6to4",
  "bytes6to4",
  "packetsOffloaded",
  "dropWriteFailed",
] as const;

type KernelCount = typeof KERNEL_COUNTS[number];

export const COUNTERS: MapShape = {
  name: "counters",
  type: "perCpuArray",
  keySize: 4,
  valueSize: KERNEL_COUNTS.length * 8,
  capacity: 1,
};

const add = (name: KernelCount): Code => atomicAdd(8, "r0", KERNEL_COUNTS.indexOf(name) * 8, "r1");

/** Counts each segment as a packet, as userspace does. */
export function count(counters: BpfMap, packets: KernelCount, bytes?: KernelCount): Code {
  const done = label("counted");
  return piece(
    `count ${packets}`,
    write(SCRATCH, 0),
    lookUp(counters, SCRATCH, done),
    bytes ? [read("r1", WIRE_BYTES), add(bytes)] : [],
    read("r1", SEGMENTS),
    add(packets),
    jumpIf("r1", "==", 1, done),
    add("packetsOffloaded"),
    done,
  );
}
