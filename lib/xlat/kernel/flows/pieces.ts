// The part of a program that finds a packet's flow (RFC 6146 section 3.6, for sessions that exist).
import {
  call,
  type Code,
  jumpIf32,
  label,
  load,
  lookUp,
  piece,
  set,
  store,
} from "../../../os/bpf/instructions.ts";
import type { BpfMap } from "../../../os/bpf/map.ts";
import { TICKS_PER_SECOND } from "../../napt/layout.ts";
import {
  DESTINATION,
  type End as PacketEnd,
  type Field,
  type FlowPieces,
  PASS,
  PROTOCOL,
  read,
  SCRATCH,
  SOURCE,
  WORDS,
  write,
} from "../program/frame.ts";
import { End, FlowKey, FlowValue, INBOUND } from "./layout.ts";

type Family = 4 | 6;

const inKey = (word: number): Field => SCRATCH + 4 * word;
const copy = (from: Field, to: Field): Code => [read("r1", from), write(to, "r1")];

function makeKey(remote: PacketEnd, near: PacketEnd, family: Family, direction: number): Code {
  const address = inKey(FlowKey.end + End.address);
  return [
    copy(remote.ipv4, inKey(FlowKey.remote)),
    read("r1", remote.port),
    set("r1", "|=", direction),
    write(inKey(FlowKey.remotePort), "r1"),
    family === 6
      ? WORDS.map((word) => copy(near.ipv6 + word, address + word))
      : [write(address, 0), write(address + 4, 0), write(address + 8, 0xffff), copy(near.ipv4, address + 12)],
    read("r1", PROTOCOL),
    set("r1", "<<=", 16),
    read("r2", near.port),
    set("r1", "|=", "r2"),
    write(inKey(FlowKey.end + End.port), "r1"),
  ];
}

/** From the value that r7 points at. */
function takeEnd(near: PacketEnd, family: Family): Code {
  const take = (
    offset: number,
    to: Field,
  ): Code => [load(4, "r1", "r7", 4 * FlowValue.end + offset), write(to, "r1")];
  return [
    family === 6 ? WORDS.map((word) => take(word, near.ipv6 + word)) : take(12, near.ipv4),
    load(4, "r1", "r7", 4 * (FlowValue.end + End.port)),
    set("r1", "&=", 0xffff),
    write(near.port, "r1"),
  ];
}

/** It writes once a tick, so that the CPUs seldom contend for the entry. */
function keepAlive(): Code {
  const done = label("kept alive");
  return [
    call("ktime_get_coarse_ns"),
    set("r0", "/=", 1e9 / TICKS_PER_SECOND),
    load(4, "r1", "r7", 4 * FlowValue.seen),
    jumpIf32("r0", "==", "r1", done),
    store(4, "r7", 4 * FlowValue.seen, "r0"),
    done,
  ];
}

export function flowPieces(flows: BpfMap, inside: Family): FlowPieces {
  const find = (): Code => [lookUp(flows, SCRATCH, PASS), set("r7", "=", "r0"), keepAlive()];
  return {
    outbound: () =>
      piece("find the flow from inside", makeKey(DESTINATION, SOURCE, inside, 0), find(), takeEnd(SOURCE, 4)),
    inbound: () =>
      piece(
        "find the flow from outside",
        makeKey(SOURCE, DESTINATION, 4, INBOUND),
        find(),
        takeEnd(DESTINATION, inside),
      ),
  };
}
