// The kernel's packet, and fields in network order.
import { TCP } from "../../../ip/protocol.ts";
import {
  call,
  type Code,
  type Helper,
  jump,
  jumpIf32,
  type Label,
  label,
  load,
  type Register,
  set,
  set32,
  setAddress,
  store,
  swapBytes,
} from "../../../os/bpf/instructions.ts";
import { CONTEXT, CURSOR, type Field, PASS, PROTOCOL, read, write } from "./frame.ts";

/** Offsets in `struct __sk_buff`. */
export const SKB = { length: 0, mark: 8, protocol: 16, device: 40, segmentSize: 176 } as const;

/** For `skb_adjust_room`. With `keepSegmentSize`, a datagram or segment stays whole under longer headers. */
export const ROOM = {
  beforeIpHeader: 1,
  keepSegmentSize: 1 << 0,
  wrapInIpv6: 1 << 2,
  keepChecksumState: 1 << 5,
  unwrapIpv4: 1 << 7,
} as const;

/** `skb->protocol` is in network order. */
export const ETHERTYPE = { 4: 0x0008, 6: 0xdd86 } as const;

/** Where a packet goes that could be changed only in part. */
export const SPOILT = label("drop");

export const readPacket = (target: Register, offset: number): Code => load(4, target, CONTEXT, offset);

export const readWire = (size: 1 | 2 | 4, target: Register, field: Field): Code => [
  load(size, target, "r10", field),
  size === 1 ? [] : swapBytes(size, target),
];

/** It leaves the register in network order. */
export const writeWire = (size: 1 | 2 | 4, field: Field, source: Register): Code => [
  size === 1 ? [] : swapBytes(size, source),
  store(size, "r10", field, source),
];

/** Calls a helper on the packet. Its other arguments are in r2 to r5. */
export const onPacket = (helper: Helper, failure = PASS): Code => [
  set("r1", "=", CONTEXT),
  call(helper),
  jumpIf32("r0", "!=", 0, failure),
];

/** Copies the next header into the frame. */
export const fetchHeader = (into: Field, length: number): Code => [
  read("r2", CURSOR),
  set32("r1", "=", "r2"),
  set32("r1", "+=", length),
  write(CURSOR, "r1"),
  setAddress("r3", "r10", into),
  set("r4", "=", length),
  onPacket("skb_load_bytes"),
];

const INVALIDATE_HASH = 2;

export const putBytes = (offset: number, from: Field, length: number): Code => [
  set("r2", "=", offset),
  setAddress("r3", "r10", from),
  set("r4", "=", length),
  set("r5", "=", INVALIDATE_HASH),
  onPacket("skb_store_bytes", SPOILT),
];

/** Runs `first`, and `second` only if that jumps to the label it is given. */
export function either(first: (otherwise: Label) => Code, second: Code): Code {
  const [otherwise, done] = [label("otherwise"), label("either way")];
  return [first(otherwise), jump(done), otherwise, second, done];
}

export const byProtocol = (tcp: Code, udp: Code): Code =>
  either((notTcp) => [read("r1", PROTOCOL), jumpIf32("r1", "!=", TCP, notTcp), tcp], udp);
