// What a client reads in a DHCPv4-response (RFC 7341 section 9).
import { sameBytes } from "../../base/bytes.ts";
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { Fault } from "../options.ts";
import { canBeRelay } from "../usable.ts";
import { optionIfValid, readOption, readOptions, requireOption } from "../wire/codec.ts";
import { BOOT_REPLY, parseV4Message } from "../wire/v4_message.ts";
import * as v4 from "../wire/v4_options.ts";
import type { V6Message } from "../wire/v6_message.ts";
import { DHCPV4_MESSAGE, S46_BIND_PREFIX, S46_BR } from "../wire/v6_options.ts";
import type { Verdict } from "./counters.ts";
import type { Allotment } from "./softwire.ts";

/** An offer or an acknowledgement. Times are in seconds. */
export interface Ipv4Answer extends Allotment {
  readonly type: number;
  readonly server: Ipv4;
  readonly leaseTime: number;
  readonly t1: number | undefined;
  readonly t2: number | undefined;
  /** The end of the tunnel that the server has on record. */
  readonly source: Ipv6 | undefined;
}

export interface Nak {
  readonly type: "nak";
  readonly server: Ipv4;
}

export function readIpv4Answer(
  response: V6Message,
  transactionId: number,
  identifier: Uint8Array,
): Ipv4Answer | Nak | Verdict {
  const bytes = requireOption(response.options, DHCPV4_MESSAGE);
  const message = bytes instanceof Fault ? bytes : parseV4Message(bytes);
  if (message instanceof Fault) return "dhcpMalformed";
  const { options, yiaddr: address } = message;
  // RFC 6842: a server that returns the identifier must return ours.
  const isOurs = sameBytes(optionIfValid(options, v4.CLIENT_IDENTIFIER) ?? identifier, identifier);
  if (message.op !== BOOT_REPLY || message.transactionId !== transactionId || !isOurs) return "dhcpUnasked";
  const [type, server, leaseTime, t1, t2] = [
    v4.MESSAGE_TYPE,
    v4.SERVER_IDENTIFIER,
    v4.LEASE_TIME,
    v4.RENEWAL_TIME,
    v4.REBINDING_TIME,
  ].map((codec) => optionIfValid(options, codec));
  if (type === undefined || server === undefined) return "dhcpMalformed";
  if (type === v4.V4Type.nak) return { type: "nak", server };
  // A faulty port set must not pass for a whole address.
  const ports = readOption(options, v4.PORT_PARAMS);
  if (ports instanceof Fault || !leaseTime || !isForwardableIpv4(address)) return "dhcpMalformed";
  const brs = readOptions(response.options, S46_BR);
  return {
    type,
    server,
    address,
    ports,
    leaseTime,
    t1,
    t2,
    br: brs instanceof Fault ? undefined : brs.find(canBeRelay),
    bindPrefix: optionIfValid(response.options, S46_BIND_PREFIX),
    source: optionIfValid(options, v4.SOFTWIRE_SOURCE),
  };
}
