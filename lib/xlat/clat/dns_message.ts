// The one DNS question of RFC 7050, and its answer (RFC 1035 section 4.1). The runtimes' resolvers give no
// lifetime for a negative answer, and cannot be pointed at a link-local server.
import type { Ipv6 } from "../../ip/address.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { nat64PrefixesIn } from "../../map/rfc7050.ts";
import { readAddress } from "../../os/socket_calls.ts";
import { isUsablePrefix } from "./addresses.ts";

const HEADER = 12;
const [SOA, AAAA, CLASS_IN] = [6, 28, 1];
const [NO_ERROR, NO_SUCH_NAME] = [0, 3];
const QUESTION = Uint8Array.of(...new TextEncoder().encode("\x08ipv4only\x04arpa\0"), 0, AAAA, 0, CLASS_IN);

export interface DnsAnswer {
  /** None if the server does no DNS64. */
  readonly prefixes: readonly Ipv6Prefix[];
  readonly seconds: number;
}

/** Recursion is desired, and checking is not disabled, or a DNS64 would make up nothing (RFC 7050 section 3). */
export function encodeQuestion(id: number): Uint8Array {
  return Uint8Array.of(id >> 8, id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, ...QUESTION);
}

/** Undefined for a message that is malformed, or is no reply to this question. */
export function parseAnswer(message: Uint8Array, id: number): DnsAnswer | "failed" | undefined {
  const view = new DataView(message.buffer, message.byteOffset, message.length);
  let at = HEADER + QUESTION.length;
  if (message.length < at || view.getUint16(0) !== id || message[2] >> 3 !== 0x10) return undefined;
  const isOurs = QUESTION.every((byte, index) =>
    (byte >= 0x61 ? message[HEADER + index] | 0x20 : message[HEADER + index]) === byte
  );
  if (view.getUint16(4) !== 1 || !isOurs) return undefined;
  if (![NO_ERROR, NO_SUCH_NAME].includes(message[3] & 15)) return "failed";

  const [answers, authorities] = [view.getUint16(6), view.getUint16(8)];
  const addresses: Ipv6[] = [];
  let seconds: number | undefined;
  for (let record = 0; record < answers + authorities; record++) {
    at = afterName(message, at) + 10;
    if (at > message.length || at + view.getUint16(at - 2) > message.length) return undefined;
    const [type, length] = [view.getUint16(at - 10), view.getUint16(at - 2)];
    const isAddress = record < answers && type === AAAA && view.getUint16(at - 8) === CLASS_IN &&
      length === 16;
    if (isAddress) addresses.push(BigInt(readAddress(view, at, 6)));
    // A TTL with the top bit set counts as zero (RFC 2181 section 8). An SOA's is a negative answer's.
    if (record < answers || type === SOA) {
      seconds = Math.min(seconds ?? Infinity, Math.max(0, view.getInt32(at - 6)));
    }
    at += length;
  }
  const isTruncated = (message[2] & 2) !== 0;
  if (isTruncated && addresses.length === 0) return "failed";
  return { prefixes: nat64PrefixesIn(addresses).filter(isUsablePrefix), seconds: seconds ?? 0 };
}

function afterName(message: Uint8Array, at: number): number {
  while (at < message.length && message[at] !== 0 && message[at] < 0xc0) at += message[at] + 1;
  return at + (message[at] === 0 ? 1 : 2);
}
