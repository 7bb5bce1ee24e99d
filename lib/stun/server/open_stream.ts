import type { Socket } from "node:net";
import process from "node:process";
import type { SecureContext } from "node:tls";

const TLS_HANDSHAKE = 22;

/**
 * Tells TLS from TCP by a connection's first bytes (RFC 8489 section 8.1). Returns the socket itself, whose
 * reader must still be given `first`; or a TLS socket over it; or undefined for TLS without a certificate.
 */
export function openStream(
  socket: Socket,
  first: Uint8Array,
  secureContext: SecureContext | undefined,
): Socket | undefined {
  if (first[0] !== TLS_HANDSHAKE) return socket;
  if (secureContext === undefined) return undefined;
  socket.pause().unshift(first);
  const { TLSSocket } = process.getBuiltinModule("node:tls");
  return new TLSSocket(socket, { isServer: true, secureContext });
}
