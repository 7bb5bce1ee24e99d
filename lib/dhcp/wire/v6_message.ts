// DHCPv6 messages (RFC 8415 sections 8 and 9), and the two that carry DHCPv4 (RFC 7341 section 6).
import { viewOf } from "../../base/bytes.ts";
import { type Ipv6, parseIpv6 } from "../../ip/address.ts";
import { type DhcpOption, encodeOption, Fault, joinBytes, parseOptions } from "../options.ts";
import { IPV6_ADDRESS, ipv6At, tooShort } from "./codec.ts";

export const CLIENT_PORT = 546;
export const SERVER_PORT = 547;
/** All_DHCP_Relay_Agents_and_Servers. */
export const ALL_SERVERS_ON_LINK: Ipv6 = parseIpv6("ff02::1:2");
/** With All_DHCP_Servers. */
export const SERVER_GROUPS: readonly Ipv6[] = [ALL_SERVERS_ON_LINK, parseIpv6("ff05::1:3")];

export const V6Type = {
  solicit: 1,
  advertise: 2,
  request: 3,
  confirm: 4,
  renew: 5,
  rebind: 6,
  reply: 7,
  release: 8,
  decline: 9,
  reconfigure: 10,
  informationRequest: 11,
  relayForward: 12,
  relayReply: 13,
  dhcpv4Query: 20,
  dhcpv4Response: 21,
} as const;

/** In a DHCPv4-query's `transactionId`: over IPv4, the message would have been unicast. */
export const UNICAST_FLAG = 0x80_0000;

export interface V6Message {
  readonly type: number;
  /** 24 bits. A DHCPv4-query or DHCPv4-response has its flags here. */
  readonly transactionId: number;
  readonly options: readonly DhcpOption[];
}

export interface RelayMessage {
  readonly type: number;
  readonly hopCount: number;
  readonly linkAddress: Ipv6;
  readonly peerAddress: Ipv6;
  readonly options: readonly DhcpOption[];
}

export const MESSAGE_HEADER_BYTES = 4;
export const RELAY_HEADER_BYTES = 34;

export function isRelayMessage(message: V6Message | RelayMessage): message is RelayMessage {
  return "hopCount" in message;
}

/** Reads one layer: what a relay message carries stays as bytes. The result shares `bytes`' memory. */
export function parseV6Message(bytes: Uint8Array): V6Message | RelayMessage | Fault {
  const [type] = bytes;
  const isRelayed = type === V6Type.relayForward || type === V6Type.relayReply;
  const headerBytes = isRelayed ? RELAY_HEADER_BYTES : MESSAGE_HEADER_BYTES;
  if (bytes.length < headerBytes) return tooShort("the message", bytes, headerBytes);
  const options = parseOptions(bytes.subarray(headerBytes));
  if (options instanceof Fault) return options;
  return isRelayed
    ? { type, hopCount: bytes[1], linkAddress: ipv6At(bytes, 2), peerAddress: ipv6At(bytes, 18), options }
    : { type, transactionId: viewOf(bytes).getUint32(0) & 0xff_ffff, options };
}

export function encodeV6Message(message: V6Message | RelayMessage): Uint8Array {
  const header = isRelayMessage(message)
    ? [[message.hopCount], IPV6_ADDRESS.encode(message.linkAddress), IPV6_ADDRESS.encode(message.peerAddress)]
    : [[message.transactionId >>> 16, message.transactionId >>> 8, message.transactionId]];
  return joinBytes([[message.type], ...header, encodeOptions(message.options)]);
}

export function encodeOptions(options: readonly DhcpOption[]): Uint8Array {
  return joinBytes(options.map(({ code, body }) => encodeOption(code, body)));
}
