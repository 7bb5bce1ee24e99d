import { invalidInput } from "../base/errors.ts";
import { parseDecimal, quote } from "../base/text.ts";
import { formatIpv4, formatIpv6, type Ipv4, type Ipv6, tryParseIpv4, tryParseIpv6 } from "./address.ts";

export type Address = Ipv4 | Ipv6;
export type Family = 4 | 6;

/** A transport address: an IP address and a port. */
export interface Endpoint {
  readonly address: Address;
  readonly port: number;
}

export function familyOf(address: Address): Family {
  return typeof address === "number" ? 4 : 6;
}

export function isUnspecified(address: Address): boolean {
  return address === 0 || address === 0n;
}

export function isLoopback(address: Address): boolean {
  return typeof address === "number" ? address >>> 24 === 127 : address === 1n;
}

export function isLinkLocalIpv6(address: Address): boolean {
  return typeof address === "bigint" && address >> 118n === 0x3fan;
}

/** Whether the address can name one host: it is not unspecified, multicast or the broadcast address. */
export function isUnicast(address: Address): boolean {
  if (typeof address !== "number") return address !== 0n && address >> 120n !== 0xffn;
  return address >>> 24 !== 0 && address >>> 28 !== 14 && address !== 0xffffffff;
}

export function sameEndpoint(one: Endpoint, other: Endpoint): boolean {
  return one.port === other.port && one.address === other.address;
}

export function formatAddress(address: Address): string {
  return typeof address === "number" ? formatIpv4(address) : formatIpv6(address);
}

/** `192.0.2.1:3478` or `[2001:db8::1]:3478`. */
export function formatEndpoint({ address, port }: Endpoint): string {
  return typeof address === "number" ? `${formatIpv4(address)}:${port}` : `[${formatIpv6(address)}]:${port}`;
}

export function tryParseAddress(text: string): Address | undefined {
  return tryParseIpv4(text) ?? tryParseIpv6(text);
}

/** Splits `HOST`, `HOST:PORT`, `[V6]`, `[V6]:PORT` or a bare IPv6 address. The host is not checked. */
export function splitHostPort(text: string, lowestPort = 1): { host: string; port: number | undefined } {
  const parts = /^\[([^\]]*:[^\]]*)\](?::(.*))?$/.exec(text) ?? /^([^:]*):([^:]*)$/.exec(text);
  if (parts?.[2] === undefined) return { host: parts?.[1] ?? text, port: undefined };
  const port = parseDecimal(parts[2], lowestPort, 65535);
  if (port !== undefined) return { host: parts[1], port };
  throw invalidInput(`${quote(text)} has no valid port`, "Write a port from 1 to 65535 after the colon.");
}

/** Parses `ADDRESS[:PORT]`. Without a default, the port must be there. */
export function parseEndpoint(text: string, defaultPort?: number, lowestPort = 1): Endpoint {
  const { host, port = defaultPort } = splitHostPort(text, lowestPort);
  const address = tryParseAddress(host);
  if (address !== undefined && port !== undefined) return { address, port };
  throw invalidInput(
    `${quote(text)} ${address === undefined ? "is not an IP address" : "has no port"}`,
    "Write it as 192.0.2.1:3478 or [2001:db8::1]:3478.",
  );
}

/** An address as a socket reports it, which may have a zone or be IPv4-mapped. */
export function socketEndpoint(text: string, port: number): Endpoint {
  const address = tryParseIpv4(text) ?? tryParseIpv6(text.split("%", 1)[0]);
  if (address === undefined) throw new Error(`a socket reported the address ${quote(text)}`);
  const isMapped = typeof address === "bigint" && address >> 32n === 0xffffn;
  return { address: isMapped ? Number(address & 0xffffffffn) : address, port };
}
