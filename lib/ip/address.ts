import ipaddr from "ipaddr.js";
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";

/** An IPv4 address as an unsigned 32-bit number. */
export type Ipv4 = number;
/** An IPv6 address as an unsigned 128-bit number. */
export type Ipv6 = bigint;

const OCTET = "(25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)";
// Leading zeros are refused because other programs read them as octal.
const FOUR_PART_DECIMAL = new RegExp(`^${OCTET}\\.${OCTET}\\.${OCTET}\\.${OCTET}$`);

export function tryParseIpv4(text: string): Ipv4 | undefined {
  const parts = FOUR_PART_DECIMAL.exec(text);
  return parts ? ((+parts[1] << 24) | (+parts[2] << 16) | (+parts[3] << 8) | +parts[4]) >>> 0 : undefined;
}

export function parseIpv4(text: string): Ipv4 {
  const address = tryParseIpv4(text);
  if (address !== undefined) return address;
  throw invalidInput(
    `${quote(text)} is not an IPv4 address`,
    "Write four decimal numbers from 0 to 255 without leading zeros, such as 192.0.2.1.",
  );
}

/** Takes the address signed or unsigned. */
export function formatIpv4(address: Ipv4): string {
  return `${address >>> 24}.${(address >>> 16) & 255}.${(address >>> 8) & 255}.${address & 255}`;
}

export function tryParseIpv6(text: string): Ipv6 | undefined {
  const hexadecimal = withoutDottedTail(text);
  if (hexadecimal === undefined || !/^[\da-f:]{2,39}$/i.test(hexadecimal)) return undefined;
  if (/[\da-f]{5}|:::/i.test(hexadecimal)) return undefined;
  try {
    const [a, b, c, d, e, f, g, h] = ipaddr.IPv6.parse(hexadecimal).parts;
    return ipv6FromWords([(a << 16) | b, (c << 16) | d, (e << 16) | f, (g << 16) | h]);
  } catch {
    return undefined;
  }
}

/** ipaddr.js reads `::1.2.3.4` as `::ffff:1.2.3.4` and allows octal there, so it gets hexadecimal only. */
function withoutDottedTail(text: string): string | undefined {
  if (!text.includes(".")) return text;
  const tailStart = text.lastIndexOf(":") + 1;
  const tail = tryParseIpv4(text.slice(tailStart));
  if (tail === undefined) return undefined;
  return `${text.slice(0, tailStart)}${(tail >>> 16).toString(16)}:${(tail & 0xffff).toString(16)}`;
}

export function parseIpv6(text: string): Ipv6 {
  const address = tryParseIpv6(text);
  if (address !== undefined) return address;
  throw invalidInput(`${quote(text)} is not an IPv6 address`, "Write an address such as 2001:db8::1.");
}

/** RFC 5952 section 4: lower case, no leading zeros, the first longest run of zero groups as `::`. */
export function formatIpv6(address: Ipv6): string {
  return formatIpv6Words(ipv6ToWords(address));
}

export function formatIpv6Words(words: ArrayLike<number>): string {
  const groups = [0, 1, 2, 3].flatMap((index) => [words[index] >>> 16, words[index] & 0xffff]);
  return new ipaddr.IPv6(groups).toRFC5952String();
}

const conversion = new DataView(new ArrayBuffer(16));

/** The packet path's form of an address: four signed 32-bit words, most significant first. */
export function ipv6ToWords(address: Ipv6, words: Int32Array = new Int32Array(4)): Int32Array {
  conversion.setBigUint64(0, address >> 64n);
  conversion.setBigUint64(8, address);
  for (let index = 0; index < 4; index++) words[index] = conversion.getInt32(index * 4);
  return words;
}

export function ipv6FromWords(words: ArrayLike<number>): Ipv6 {
  for (let index = 0; index < 4; index++) conversion.setInt32(index * 4, words[index]);
  return (conversion.getBigUint64(0) << 64n) | conversion.getBigUint64(8);
}
