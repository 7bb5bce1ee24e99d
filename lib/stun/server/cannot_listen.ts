import { type ErrorCode, messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { type Endpoint, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";

const FAULTS: Readonly<Record<string, readonly [ErrorCode, string, string]>> = {
  EADDRINUSE: ["in-use", "it is in use", "Stop the program that has it, or choose another port."],
  EADDRNOTAVAIL: [
    "not-found",
    "this host has no such address",
    "Choose one of its own. Behind a one-to-one NAT, add --external-ip.",
  ],
  EACCES: ["permission", "permission denied", "Choose a port above 1023, or grant CAP_NET_BIND_SERVICE."],
};

/** Throws the error for a socket that a STUN or TURN server could not bind. */
export function cannotListen(local: Endpoint, protocol: string, cause: unknown): never {
  const [code, reason, remedy] = FAULTS[systemCode(cause) ?? ""] ??
    ["failed", messageOf(cause), "Check the address."];
  const place = local.port === 0 ? formatAddress(local.address) : formatEndpoint(local);
  throw new NatkitError(code, `cannot listen on ${place} (${protocol}): ${reason}`, remedy, { cause });
}
