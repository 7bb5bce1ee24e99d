// DHCPv6 options (RFC 8415 section 21.1): a 16-bit code, a 16-bit length, and that many bytes.
import { viewOf } from "../base/bytes.ts";
import { invalidInput } from "../base/errors.ts";

/** Why received bytes were discarded. */
export type FaultReason =
  | "truncated"
  | "bad-length"
  | "bad-value"
  | "missing-option"
  | "repeated-option"
  | "unexpected-option";

/** What a parser returns, and never throws, for bytes that break the format. */
export class Fault {
  readonly reason: FaultReason;
  /** Made of our own words and of numbers, so it is safe to log. */
  readonly detail: string;

  constructor(reason: FaultReason, detail: string) {
    this.reason = reason;
    this.detail = detail;
  }

  within(place: string): Fault {
    return new Fault(this.reason, `${place}: ${this.detail}`);
  }
}

export interface DhcpOption {
  readonly code: number;
  readonly body: Uint8Array;
}

export const HEADER_BYTES = 4;
const LONGEST_BODY = 0xffff;

export function parseOptions(bytes: Uint8Array): DhcpOption[] | Fault {
  const view = viewOf(bytes);
  const options: DhcpOption[] = [];
  for (let at = 0; at < bytes.length;) {
    const left = bytes.length - at - HEADER_BYTES;
    if (left < 0) return new Fault("truncated", `the option header at byte ${at} is cut short`);
    const [code, length] = [view.getUint16(at), view.getUint16(at + 2)];
    if (length > left) {
      return new Fault("truncated", `option ${code} claims ${length} bytes, but has ${left}`);
    }
    at += HEADER_BYTES + length;
    options.push({ code, body: bytes.subarray(at - length, at) });
  }
  return options;
}

export function encodeOption(code: number, body: Uint8Array): Uint8Array {
  if (body.length > LONGEST_BODY) {
    throw invalidInput(
      `option ${code} would be ${body.length} bytes, over the ${LONGEST_BODY} that an option holds`,
      "Send each CE fewer rules.",
    );
  }
  return joinBytes([[code >>> 8, code, body.length >>> 8, body.length], body]);
}

/** Numbers are cut to their low byte. */
export function joinBytes(parts: readonly ArrayLike<number>[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}
