// What every socket made by direct system calls needs: opening, options, and addresses.
import { constants } from "node:os";
import type { Address, Endpoint, Family } from "../ip/endpoint.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import { AF_INET, AF_INET6, SOCK_DGRAM, SOL_IP, SOL_IPV6 } from "./socket_constants.ts";

/** Opens a non-blocking socket and has `prepare` set it up. If that throws, the socket is closed again. */
export function openSocket(
  family: Family,
  type: number,
  protocol = 0,
  prepare: (socket: number) => void = () => {},
): number {
  const domain = family === 4 ? AF_INET : AF_INET6;
  const socket = checked(libc().socket(domain, type | O_NONBLOCK | O_CLOEXEC, protocol));
  try {
    prepare(socket);
    return socket;
  } catch (error) {
    libc().close(socket);
    throw error;
  }
}

/** Opens a UDP socket with these IP-level options, each `[name, value]`, and binds it to `local` if given. */
export function openUdpDescriptor(
  family: Family,
  options: readonly (readonly [number, number])[],
  local?: Endpoint,
): number {
  return openSocket(family, SOCK_DGRAM, 0, (socket) => {
    for (const [name, value] of options) {
      checked(setOption(socket, family === 4 ? SOL_IP : SOL_IPV6, name, value));
    }
    if (local) bindSocket(socket, local);
  });
}

const optionValue = new Int32Array(new ArrayBuffer(4));

/** The value is an int or a structure. Returns the call's result. */
export function setOption(socket: number, level: number, name: number, value: number | Uint8Array): number {
  if (typeof value !== "number") return libc().setsockopt(socket, level, name, value, value.length);
  optionValue[0] = value;
  return libc().setsockopt(socket, level, name, optionValue, 4);
}

/** Throws a `SystemError`. */
export function bindSocket(socket: number, local: Endpoint): void {
  const name = new DataView(new ArrayBuffer(SOCKET_ADDRESS_BYTES));
  checked(libc().bind(socket, name, writeSocketAddress(name, 0, local)));
}

/** Returns false if it failed; a TCP connection completes later. `link` is that of a link-local peer. */
export function connectSocket(socket: number, peer: Endpoint, link = 0): boolean {
  const name = new DataView(new ArrayBuffer(SOCKET_ADDRESS_BYTES));
  name.setUint32(SCOPE_ID, link, true);
  return libc().connect(socket, name, writeSocketAddress(name, 0, peer)) === 0 ||
    libc().errno() === constants.errno.EINPROGRESS;
}

/** Undefined if the descriptor is no socket. */
export function localEndpointOf(socket: number): Endpoint | undefined {
  const name = new DataView(new ArrayBuffer(SOCKET_ADDRESS_BYTES));
  const isSocket = libc().getsockname(socket, name, Uint32Array.of(name.byteLength)) === 0;
  return isSocket ? readSocketAddress(name, 0) : undefined;
}

/** The size of a sockaddr_in6, and the place of its scope. */
export const [SOCKET_ADDRESS_BYTES, SCOPE_ID] = [28, 24];

/** Writes a sockaddr_in or sockaddr_in6, all but its scope, and returns its length. */
export function writeSocketAddress(bytes: DataView, at: number, { address, port }: Endpoint): number {
  bytes.setUint16(at + 2, port);
  if (typeof address === "number") {
    bytes.setUint16(at, AF_INET, true);
    bytes.setUint32(at + 4, address);
    return 16;
  }
  bytes.setUint16(at, AF_INET6, true);
  bytes.setUint32(at + 4, 0);
  bytes.setBigUint64(at + 8, address >> 64n);
  bytes.setBigUint64(at + 16, address);
  return SOCKET_ADDRESS_BYTES;
}

export function readSocketAddress(bytes: DataView, at: number): Endpoint {
  const isIpv4 = bytes.getUint16(at, true) === AF_INET;
  return {
    address: isIpv4 ? readAddress(bytes, at + 4, 4) : readAddress(bytes, at + 8, 6),
    port: bytes.getUint16(at + 2),
  };
}

export function readAddress(bytes: DataView, at: number, family: Family): Address {
  return family === 4 ? bytes.getUint32(at) : (bytes.getBigUint64(at) << 64n) | bytes.getBigUint64(at + 8);
}
