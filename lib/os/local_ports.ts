import { Buffer } from "node:buffer";
import { constants } from "node:os";
import type { Ipv4 } from "../ip/address.ts";
import { TCP } from "../ip/protocol.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { addressBytes, AF_INET } from "./rtnetlink.ts";

const [SOCK_STREAM, SOCK_DGRAM] = [1, 2];

/** Whether a program on this host has the TCP or UDP port. It finds out by binding for a moment. */
export function isLocalPortInUse(protocol: number, address: Ipv4, port: number): boolean {
  const socket = checked(
    libc().socket(AF_INET, (protocol === TCP ? SOCK_STREAM : SOCK_DGRAM) | O_CLOEXEC, 0),
  );
  const name = Buffer.concat([Uint8Array.of(AF_INET, 0, port >> 8, port), addressBytes(address)], 16);
  const isInUse = libc().bind(socket, name, name.length) < 0 && libc().errno() === constants.errno.EADDRINUSE;
  libc().close(socket);
  return isInUse;
}
