// Lets the kernel tell the messages of clients that hold a lease from all others, before either takes room in a queue.
import {
  add,
  ADVANCE,
  type Filter,
  finish,
  jump,
  jumpIfEqual,
  jumpIfShorter,
  load,
  loadNumber,
} from "../../os/socket_filter.ts";
import { HEADER_BYTES as OPTION_HEADER } from "../options.ts";
import { CIADDR_AT } from "../wire/v4_message.ts";
import { MESSAGE_HEADER_BYTES, RELAY_HEADER_BYTES, V6Type } from "../wire/v6_message.ts";
import { DHCPV4_MESSAGE, RELAY_MESSAGE } from "../wire/v6_options.ts";

/** Of all the relays together, up to the client's message. A filter cannot loop, so each has its own instructions. */
const MOST_OPTIONS = 24;

/**
 * Finishes with `renewal` for a Renew, Rebind or Release, and for DHCPv4 that has a `ciaddr` (RFC 2131 table 4), and
 * with `other` for anything else, malformed or not. The datagram's payload begins at `start`.
 */
export function renewalFilter(start: number, renewal: number, other: number): Filter {
  /** Leaves X at the first option of a message that wraps another. */
  const enter = (at: number, step: number): Filter => [
    ...jumpIfShorter(start + at + 1, "other"),
    ...load(1, start + at),
    ...jumpIfEqual(V6Type.relayForward, `relay ${step}`),
    ...jumpIfEqual(V6Type.dhcpv4Query, `query ${step}`),
    ...jump("type"),
    `relay ${step}`,
    ...loadNumber(at + RELAY_HEADER_BYTES),
    ...jump(`advance ${step}`),
    `query ${step}`,
    ...loadNumber(at + MESSAGE_HEADER_BYTES),
    `advance ${step}`,
    ...ADVANCE,
  ];
  const passOption = (step: number): Filter => [
    ...jumpIfShorter(start + OPTION_HEADER, "other"),
    ...load(2, start),
    ...jumpIfEqual(DHCPV4_MESSAGE.code, "dhcpv4"),
    ...jumpIfEqual(RELAY_MESSAGE.code, `enter ${step}`),
    ...load(2, start + 2),
    ...add(OPTION_HEADER),
    ...jump(`advance ${step}`),
    `enter ${step}`,
    ...enter(OPTION_HEADER, step),
  ];
  return [
    ...enter(0, 0),
    ...Array.from({ length: MOST_OPTIONS }, (_, index) => passOption(index + 1)).flat(),
    ...jump("other"),
    "type",
    ...[V6Type.renew, V6Type.rebind, V6Type.release].flatMap((type) => jumpIfEqual(type, "renewal")),
    ...jump("other"),
    "dhcpv4",
    ...jumpIfShorter(start + OPTION_HEADER + CIADDR_AT + 4, "other"),
    ...load(4, start + OPTION_HEADER + CIADDR_AT),
    ...jumpIfEqual(0, "other"),
    "renewal",
    ...finish(renewal),
    "other",
    ...finish(other),
  ];
}
