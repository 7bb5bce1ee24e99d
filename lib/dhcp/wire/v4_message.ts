// DHCPv4 messages (RFC 2131 section 2), with long options (RFC 3396) and overload (RFC 2132 section 9.3).
import { viewOf } from "../../base/bytes.ts";
import type { Ipv4 } from "../../ip/address.ts";
import { type DhcpOption, Fault, joinBytes } from "../options.ts";
import { tooShort } from "./codec.ts";

export const BOOT_REQUEST = 1;
export const BOOT_REPLY = 2;

/** The fields for booting, `sname` and `file`, are read only for the options in them, and sent empty. */
export interface V4Message {
  readonly op: number;
  readonly hardwareType: number;
  /** `chaddr`, cut to `hlen`: at most 16 bytes. */
  readonly hardwareAddress: Uint8Array;
  readonly hops: number;
  readonly transactionId: number;
  readonly seconds: number;
  readonly flags: number;
  readonly ciaddr: Ipv4;
  readonly yiaddr: Ipv4;
  readonly siaddr: Ipv4;
  readonly giaddr: Ipv4;
  /** Each code once, its parts joined, and without pad, end and overload. */
  readonly options: readonly DhcpOption[];
}

/** To spread under the fields that a message does set. */
export const BLANK_V4_MESSAGE: V4Message = {
  op: BOOT_REQUEST,
  hardwareType: 0,
  hardwareAddress: new Uint8Array(),
  hops: 0,
  transactionId: 0,
  seconds: 0,
  flags: 0,
  ciaddr: 0,
  yiaddr: 0,
  siaddr: 0,
  giaddr: 0,
  options: [],
};

export const CIADDR_AT = 12;
const [CHADDR_AT, SNAME_AT, FILE_AT, COOKIE_AT, OPTIONS_AT] = [28, 44, 108, 236, 240];
const MAGIC_COOKIE = 0x6382_5363;
const [PAD, OVERLOAD, END] = [0, 52, 255];
const [OVERLOADS_FILE, OVERLOADS_SNAME] = [1, 2];
const LONGEST_PART = 255;

export function parseV4Message(bytes: Uint8Array): V4Message | Fault {
  if (bytes.length < OPTIONS_AT) return tooShort("the DHCPv4 message", bytes, OPTIONS_AT);
  const view = viewOf(bytes);
  if (view.getUint32(COOKIE_AT) !== MAGIC_COOKIE) return new Fault("bad-value", "the magic cookie is wrong");
  const [op, hardwareType, hardwareLength, hops] = bytes;
  if (hardwareLength > SNAME_AT - CHADDR_AT) {
    return new Fault("bad-length", `the hardware address is ${hardwareLength} bytes, over 16`);
  }
  const options = parseAllOptions(bytes);
  if (options instanceof Fault) return options;
  return {
    op,
    hardwareType,
    hardwareAddress: bytes.subarray(CHADDR_AT, CHADDR_AT + hardwareLength),
    hops,
    transactionId: view.getUint32(4),
    seconds: view.getUint16(8),
    flags: view.getUint16(10),
    ciaddr: view.getUint32(CIADDR_AT),
    yiaddr: view.getUint32(16),
    siaddr: view.getUint32(20),
    giaddr: view.getUint32(24),
    options,
  };
}

/** RFC 3396 section 5: parts join in the order options, file, sname. */
function parseAllOptions(bytes: Uint8Array): DhcpOption[] | Fault {
  const parts = new Map<number, Uint8Array[]>();
  let fault = collectParts(bytes.subarray(OPTIONS_AT), parts);
  const overload = joinBytes(parts.get(OVERLOAD) ?? [[0]]);
  if (overload.length !== 1 || overload[0] > (OVERLOADS_FILE | OVERLOADS_SNAME)) {
    fault ??= new Fault("bad-value", "the overload option is not 1, 2 or 3");
  }
  if (overload[0] & OVERLOADS_FILE) fault ??= collectParts(bytes.subarray(FILE_AT, COOKIE_AT), parts);
  if (overload[0] & OVERLOADS_SNAME) fault ??= collectParts(bytes.subarray(SNAME_AT, FILE_AT), parts);
  parts.delete(OVERLOAD);
  return fault ?? [...parts].map(([code, bodies]) => ({ code, body: joinBytes(bodies) }));
}

function collectParts(field: Uint8Array, parts: Map<number, Uint8Array[]>): Fault | undefined {
  for (let at = 0; at < field.length && field[at] !== END;) {
    const code = field[at++];
    if (code === PAD) continue;
    if (at === field.length || at + 1 + field[at] > field.length) {
      return new Fault("truncated", `DHCPv4 option ${code} is cut short`);
    }
    const body = field.subarray(at + 1, at + 1 + field[at]);
    if (!parts.get(code)?.push(body)) parts.set(code, [body]);
    at += 1 + body.length;
  }
}

export function encodeV4Message(message: V4Message): Uint8Array {
  const header = new Uint8Array(OPTIONS_AT);
  const view = viewOf(header);
  header.set([message.op, message.hardwareType, message.hardwareAddress.length, message.hops]);
  view.setUint32(4, message.transactionId);
  view.setUint16(8, message.seconds);
  view.setUint16(10, message.flags);
  [message.ciaddr, message.yiaddr, message.siaddr, message.giaddr]
    .forEach((address, index) => view.setUint32(CIADDR_AT + 4 * index, address));
  header.set(message.hardwareAddress, CHADDR_AT);
  view.setUint32(COOKIE_AT, MAGIC_COOKIE);
  return joinBytes([header, ...message.options.flatMap(splitOption), [END]]);
}

function splitOption({ code, body }: DhcpOption): ArrayLike<number>[] {
  const pieces: ArrayLike<number>[] = [];
  for (let at = 0; at === 0 || at < body.length; at += LONGEST_PART) {
    const part = body.subarray(at, at + LONGEST_PART);
    pieces.push([code, part.length], part);
  }
  return pieces;
}
