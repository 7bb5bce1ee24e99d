import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { messageOf, NatkitError } from "../../base/errors.ts";
import {
  type Address,
  type Endpoint,
  familyOf,
  formatAddress,
  formatEndpoint,
  isLoopback,
} from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";
import { sourceAddressFor } from "../../os/source_address.ts";
import { CLIENT_PORT, SERVER_PORT } from "../wire/constants.ts";

export interface ServerAddress extends Endpoint {
  /** The interface of a link-local address. */
  readonly zone?: string;
}

export function hostOf({ address, zone }: ServerAddress): string {
  return formatAddress(address) + (zone ? `%${zone}` : "");
}

/** The address alone, unless the port is not PCP's own. */
export function formatServer(server: ServerAddress): string {
  if (server.port === SERVER_PORT) return hostOf(server);
  return familyOf(server.address) === 4 ? formatEndpoint(server) : `[${hostOf(server)}]:${server.port}`;
}

/** Stands for the IPv6 internet in a route lookup; nothing is sent to it. */
const SOME_GLOBAL_IPV6 = 0x20010db8n << 96n | 1n;

/** The address to map. A link-local router is asked from a global address (RFC 6887 section 8.4). */
export async function chooseSource(server: ServerAddress): Promise<Address> {
  const source = await sourceAddressFor(server.zone ? { ...server, address: SOME_GLOBAL_IPV6 } : server);
  if (source !== undefined) return source;
  throw new NatkitError(
    "failed",
    `this host has no route to ${server.zone ? "the IPv6 internet" : formatServer(server)}`,
    "Check the network connection and the server's address.",
  );
}

export async function openRequestSocket(source: Address): Promise<Socket> {
  try {
    return await bindUdp({ address: source, port: 0 });
  } catch (cause) {
    const message = `cannot send from ${formatAddress(source)}: ${messageOf(cause)}`;
    throw new NatkitError("failed", message, "Use an address of this host.", { cause });
  }
}

/** A failed send is a lost datagram, and is repeated like one. */
export function sendTo(server: ServerAddress, socket: Socket, bytes: Uint8Array, done?: () => void): void {
  sendUdp(socket, bytes, hostOf(server), server.port, (error) => {
    // Deno takes no zone. The socket's own address then chooses the link.
    if (error && server.zone) sendTo({ ...server, zone: undefined }, socket, bytes, done);
    else done?.();
  });
}

/**
 * Shares the port for announcements with the host's other clients (section 14.1.3). Undefined if one of them will
 * not share; a restart then shows in the next renewal's epoch.
 */
export async function openAnnouncementSocket(source: Address): Promise<Socket | undefined> {
  if (isLoopback(source)) return undefined;
  const family = familyOf(source);
  const socket = createSocket({ type: `udp${family}`, reuseAddr: true, ipv6Only: family === 6 });
  try {
    // Every interface is in the all-hosts and all-nodes groups already.
    await once(socket.bind(CLIENT_PORT, family === 4 ? "0.0.0.0" : "::"), "listening");
    return socket.on("error", () => {});
  } catch {
    socket.close();
    return undefined;
  }
}
