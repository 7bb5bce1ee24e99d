import { systemCode } from "../base/errors.ts";
import type { Ipv4 } from "../ip/address.ts";
import { TCP } from "../ip/protocol.ts";
import { libc } from "./libc.ts";
import { bindSocket, openSocket } from "./socket_calls.ts";
import { SOCK_DGRAM, SOCK_STREAM } from "./socket_constants.ts";

/** Whether a program on this host has the TCP or UDP port. It finds out by binding for a moment. */
export function isLocalPortInUse(protocol: number, address: Ipv4, port: number): boolean {
  try {
    const type = protocol === TCP ? SOCK_STREAM : SOCK_DGRAM;
    libc().close(openSocket(4, type, 0, (socket) => bindSocket(socket, { address, port })));
    return false;
  } catch (error) {
    // Without a descriptor there is no telling.
    if (systemCode(error) === "EMFILE" || systemCode(error) === "ENFILE") throw error;
    return systemCode(error) === "EADDRINUSE";
  }
}
