// How ICMP error types, codes, pointers and MTUs correspond (RFC 7915 sections 4.2 and 5.2).
import { FRAGMENT_HEADER, type Header, IPV4_MINIMUM_MTU, IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import { Icmp4, Icmp6, icmpKind } from "../../ip/icmp.ts";
import type { Tuning } from "../config.ts";

export const NONE = -1;

/** How much longer an IPv6 header is than an IPv4 header. */
export const HEADER_GROWTH = 20;

const V4_PROTOCOL_UNREACHABLE = icmpKind(Icmp4.unreachable, 2);
export const V4_PORT_UNREACHABLE = icmpKind(Icmp4.unreachable, 3);
export const V4_FRAGMENTATION_NEEDED = icmpKind(Icmp4.unreachable, 4);
export const V6_PROHIBITED = icmpKind(Icmp6.unreachable, 1);
export const V6_PORT_UNREACHABLE = icmpKind(Icmp6.unreachable, 4);
export const V6_TOO_BIG = icmpKind(Icmp6.packetTooBig, 0);
export const V6_BAD_FIELD = icmpKind(Icmp6.parameterProblem, 0);
export const V4_HOST_UNREACHABLE = icmpKind(Icmp4.unreachable, 1);
const V4_HOST_PROHIBITED = icmpKind(Icmp4.unreachable, 10);
const V4_BAD_FIELD = icmpKind(Icmp4.parameterProblem, 0);
const V6_NO_ROUTE = icmpKind(Icmp6.unreachable, 0);
const V6_BAD_NEXT_HEADER = icmpKind(Icmp6.parameterProblem, 1);

/** By ICMPv4 Destination Unreachable code. */
const UNREACHABLE_TO_V6: readonly number[] = [
  V6_NO_ROUTE, // net unreachable
  V6_NO_ROUTE, // host unreachable
  V6_BAD_NEXT_HEADER, // protocol unreachable
  V6_PORT_UNREACHABLE,
  V6_TOO_BIG, // fragmentation needed
  V6_NO_ROUTE, // source route failed
  V6_NO_ROUTE, // net unknown
  V6_NO_ROUTE, // host unknown
  V6_NO_ROUTE, // source host isolated
  V6_PROHIBITED, // net prohibited
  V6_PROHIBITED, // host prohibited
  V6_NO_ROUTE, // net unreachable for this TOS
  V6_NO_ROUTE, // host unreachable for this TOS
  V6_PROHIBITED, // communication prohibited
  NONE, // host precedence violation
  V6_PROHIBITED, // precedence cutoff
];

/** By ICMPv6 Destination Unreachable code. */
const UNREACHABLE_TO_V4: readonly number[] = [
  V4_HOST_UNREACHABLE, // no route
  V4_HOST_PROHIBITED,
  V4_HOST_UNREACHABLE, // beyond the scope of the source
  V4_HOST_UNREACHABLE, // address unreachable
  V4_PORT_UNREACHABLE,
];

/** Figure 3, by IPv4 header offset. */
const POINTER_TO_V6: readonly number[] = [
  0,
  1,
  4,
  4,
  NONE,
  NONE,
  NONE,
  NONE,
  7,
  6,
  NONE,
  NONE,
  8,
  8,
  8,
  8,
  24,
  24,
  24,
  24,
];
/** Figure 6, by IPv6 header offset. */
const POINTER_TO_V4: readonly number[] = [
  0,
  1,
  NONE,
  NONE,
  2,
  2,
  9,
  8,
  ...Array(16).fill(12),
  ...Array(16).fill(16),
];

const NEXT_HEADER_OFFSET = 6;

/** RFC 1191 section 7, from the highest down to the last that IPv6 allows. */
const PLATEAUS: readonly number[] = [65535, 32000, 17914, 8166, 4352, 2002, 1492];

/** The type and code in the other family of the error at `at`, or NONE. */
export function translateKind(view: DataView, at: number, version: number): number {
  const type = view.getUint8(at);
  const code = view.getUint8(at + 1);
  if (version === 4) {
    if (type === Icmp4.unreachable) return UNREACHABLE_TO_V6[code] ?? NONE;
    if (type === Icmp4.timeExceeded) return icmpKind(Icmp6.timeExceeded, code);
    const hasPointer = type === Icmp4.parameterProblem && (code === 0 || code === 2);
    return hasPointer && translatePointer(view, at, version) !== NONE ? V6_BAD_FIELD : NONE;
  }
  if (type === Icmp6.unreachable) return UNREACHABLE_TO_V4[code] ?? NONE;
  if (type === Icmp6.packetTooBig) return V4_FRAGMENTATION_NEEDED;
  if (type === Icmp6.timeExceeded) return icmpKind(Icmp4.timeExceeded, code);
  if (type !== Icmp6.parameterProblem) return NONE;
  if (code === 1) return V4_PROTOCOL_UNREACHABLE;
  return code === 0 && translatePointer(view, at, version) !== NONE ? V4_BAD_FIELD : NONE;
}

/** The second word of the translated error: an MTU, a pointer or zero. `kind` is from `translateKind`. */
export function translateParameter(
  view: DataView,
  at: number,
  kind: number,
  quoted: Header,
  mtus: Tuning,
): number {
  if (quoted.version === 6) {
    if (kind === V4_BAD_FIELD) return translatePointer(view, at, 6) << 24;
    if (kind !== V4_FRAGMENTATION_NEEDED) return 0;
    const growth = HEADER_GROWTH + (quoted.hasFragmentFields ? FRAGMENT_HEADER : 0);
    const mtu = Math.min(view.getUint32(at + 4) - growth, mtus.ipv4Mtu, mtus.ipv6Mtu - HEADER_GROWTH);
    return Math.max(IPV4_MINIMUM_MTU, mtu);
  }
  if (kind === V6_BAD_FIELD) return translatePointer(view, at, 4);
  if (kind === V6_BAD_NEXT_HEADER) return NEXT_HEADER_OFFSET;
  if (kind !== V6_TOO_BIG) return 0;
  const reported = view.getUint16(at + 6) || plateauBelow(view.getUint16(quoted.start + 2));
  return Math.max(
    IPV6_MINIMUM_MTU,
    Math.min(reported + HEADER_GROWTH, mtus.ipv6Mtu, mtus.ipv4Mtu + HEADER_GROWTH),
  );
}

function translatePointer(view: DataView, at: number, version: number): number {
  return (version === 4 ? POINTER_TO_V6[view.getUint8(at + 4)] : POINTER_TO_V4[view.getUint32(at + 4)]) ??
    NONE;
}

/** A guess at the MTU of a router that reports none. */
function plateauBelow(totalLength: number): number {
  for (let index = 0; index < PLATEAUS.length; index++) {
    if (PLATEAUS[index] < totalLength) return PLATEAUS[index];
  }
  return 0;
}
