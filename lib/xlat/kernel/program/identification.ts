// IPv4 Identification values, drawn as in core/identification.ts from counters of the program's own.
import { fillRandomly } from "../../../base/shared_memory.ts";
import { atomicAdd, type Code, piece, set32 } from "../../../os/bpf/instructions.ts";
import { allocateIdentifications, COUNTERS } from "../../core/identification.ts";
import { DESTINATION, PROTOCOL, read, SEGMENTS, SOURCE } from "./frame.ts";
import { mixIn, type Tables } from "./tables.ts";

/** Makes an atomic operation return the value before it (RFC 9669 section 5.3). */
const FETCH = 1;

/** Reserves a value for each segment, and leaves the first in r0. */
export function takeIdentifications(tables: Tables): Code {
  return [advance(tables), set32("r0", "&=", 0xffff)];
}

/** Leaves in r0 the flow's next place in a round of `length`. */
export function takePlace(tables: Tables, length: number): Code {
  return [advance(tables), set32("r0", "%=", length)];
}

function advance(tables: Tables): Code {
  const state = allocateIdentifications(fillRandomly);
  return piece(
    "take an identification",
    set32("r0", "=", state[COUNTERS]),
    [SOURCE.ipv4, DESTINATION.ipv4, PROTOCOL].map((field) => [read("r1", field), mixIn("r1")]),
    set32("r2", "=", "r0"),
    mixIn(state[COUNTERS + 1]),
    set32("r3", "=", "r0"),
    set32("r3", ">>=", 16),
    set32("r0", "=", "r2"),
    set32("r0", "&=", COUNTERS - 1),
    tables.record("identifications", state),
    read("r1", SEGMENTS),
    { ...atomicAdd(4, "r0", 0, "r1"), immediate: FETCH, text: "w1 = atomic_fetch_add((u32 *)(r0 + 0), w1)" },
    set32("r0", "=", "r1"),
    set32("r0", "+=", "r3"),
  );
}
