// Classic BPF for sockets (socket(7)). Unlike eBPF it needs no privilege. It has two registers, A and X, and no loops.
import { addressOf } from "./ffi.ts";
import { checked } from "./libc.ts";
import { setOption } from "./socket_calls.ts";
import { SO_ATTACH_FILTER, SO_ATTACH_REUSEPORT_CBPF, SOL_SOCKET } from "./socket_constants.ts";

/** `to` is the label that a jump leads to. `skips` is how many instructions a failed comparison skips. */
interface Instruction {
  readonly code: number;
  readonly operand?: number;
  readonly to?: string;
  readonly skips?: number;
}

/** A string labels the next instruction. */
export type Filter = readonly (Instruction | string)[];

/** A = the big-endian number at X + `at`. Past the packet's end, it ends the filter with 0. */
export const load = (bytes: 1 | 2 | 4, at: number): Filter => [{
  code: { 4: 0x40, 2: 0x48, 1: 0x50 }[bytes],
  operand: at,
}];
export const loadNumber = (operand: number): Filter => [{ code: 0x00, operand }];
export const add = (operand: number): Filter => [{ code: 0x04, operand }];
/** X += A. */
export const ADVANCE: Filter = [{ code: 0x0c }, { code: 0x07 }];
export const jump = (to: string): Filter => [{ code: 0x05, to }];
/** By way of a plain jump, since a conditional one reaches only 255 instructions. */
export const jumpIfEqual = (operand: number, to: string): Filter => [
  { code: 0x15, operand, skips: 1 },
  ...jump(to),
];
/** Jumps unless the packet has `bytes` bytes from X on. It overwrites A. */
export const jumpIfShorter = (bytes: number, to: string): Filter => [
  { code: 0x80 },
  { code: 0x1c },
  { code: 0x04, operand: -bytes >>> 0 },
  // The difference is negative.
  { code: 0x45, operand: 2 ** 31, skips: 1 },
  ...jump(to),
];
export const finish = (operand: number): Filter => [{ code: 0x06, operand }];

/** What a filter of one socket finishes with. */
export const [DROP, KEEP] = [0, 0xffff_ffff];

/** The filter of a UDP socket sees each datagram from its UDP header on. Throws a `SystemError`. */
export function attachFilter(socket: number, filter: Filter): void {
  attach(socket, SO_ATTACH_FILTER, filter);
}

/**
 * For the sockets that share a port by SO_REUSEPORT. It sees the payload of each unicast datagram, and finishes with
 * the number of the socket to get it, in the order of their binding. Throws a `SystemError`.
 */
export function attachChooser(socket: number, filter: Filter): void {
  attach(socket, SO_ATTACH_REUSEPORT_CBPF, filter);
}

function attach(socket: number, option: number, filter: Filter): void {
  const instructions: Instruction[] = [];
  const labels = new Map<string, number>();
  for (const line of filter) {
    if (typeof line === "string") labels.set(line, instructions.length);
    else instructions.push(line);
  }
  const words = instructions.flatMap(({ code, operand = 0, to, skips = 0 }, index) => [
    code | skips << 24,
    // The kernel refuses the jump backwards that an unknown label makes.
    to === undefined ? operand : (labels.get(to) ?? 0) - index - 1,
  ]);
  // The instructions follow their sock_fprog in one buffer.
  const bytes = new Uint8Array(Uint32Array.of(instructions.length, 0, 0, 0, ...words).buffer);
  new DataView(bytes.buffer).setBigUint64(8, BigInt(addressOf(bytes) + 16), true);
  checked(setOption(socket, SOL_SOCKET, option, bytes.subarray(0, 16)));
}
