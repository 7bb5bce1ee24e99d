// Text forms are read and written here: a package for them would slow every start and every stream.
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

const GROUPS = 8;
const GROUP_LIST = /^(?:[\da-f]{1,4}(?::[\da-f]{1,4}){0,7})?$/i;

/** RFC 4291 section 2.2. */
export function tryParseIpv6(text: string): Ipv6 | undefined {
  const halves = withoutDottedTail(text)?.split("::", 3);
  if (halves === undefined || halves.length > 2 || !halves.every((half) => GROUP_LIST.test(half))) {
    return undefined;
  }
  const [head, tail = []] = halves.map((half) => half === "" ? [] : half.split(":"));
  const omitted = GROUPS - head.length - tail.length;
  if (halves.length === 2 ? omitted < 1 : omitted !== 0) return undefined;
  for (let index = 0; index < GROUPS; index++) {
    const tailIndex = index - head.length - omitted;
    const group = index < head.length ? head[index] : tailIndex < 0 ? "0" : tail[tailIndex];
    conversion.setUint16(index * 2, parseInt(group, 16));
  }
  return convertedAddress();
}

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
  let [gapStart, gapLength] = [-1, 1];
  for (let index = 0, zeros = 0; index < GROUPS; index++) {
    zeros = groupOf(words, index) === 0 ? zeros + 1 : 0;
    if (zeros > gapLength) [gapStart, gapLength] = [index + 1 - zeros, zeros];
  }
  let text = "";
  for (let index = 0; index < GROUPS; index++) {
    if (index === gapStart) {
      text += index === 0 ? "::" : ":";
      index += gapLength - 1;
    } else {
      text += groupOf(words, index).toString(16) + (index < GROUPS - 1 ? ":" : "");
    }
  }
  return text;
}

function groupOf(words: ArrayLike<number>, index: number): number {
  return index & 1 ? words[index >> 1] & 0xffff : words[index >> 1] >>> 16;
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
  return convertedAddress();
}

function convertedAddress(): Ipv6 {
  return (conversion.getBigUint64(0) << 64n) | conversion.getBigUint64(8);
}
