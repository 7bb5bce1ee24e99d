import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { familyOf, formatAddress, socketEndpoint } from "../ip/endpoint.ts";
import { NO_MARKS, type UdpNetwork } from "../ip/udp.ts";

export const LISTENER_BUFFER_BYTES = 4 << 20;
/** Sends that one socket may have outstanding. */
const MOST_QUEUED = 4096;

/** UDP on `node:dgram`, for any system. `sendFailed` is told of each datagram that could not be sent. */
export function portableUdp(sendFailed: () => void): UdpNetwork {
  return {
    controlsHeaders: false,
    async bind({ address, port }, receiver, role) {
      const socket = createSocket({ type: `udp${familyOf(address)}`, ipv6Only: familyOf(address) === 6 });
      try {
        await once(socket.bind({ address: formatAddress(address), port, exclusive: true }), "listening");
      } catch (error) {
        socket.close();
        throw error;
      }
      try {
        if (role === "listener") socket.setRecvBufferSize(LISTENER_BUFFER_BYTES);
      } catch {
        // Some systems refuse a size over their limit instead of lowering it.
      }
      // Errors here are ICMP errors about earlier datagrams, and do not say which.
      socket.on("error", () => {});
      socket.on(
        "message",
        (bytes, from) => receiver.datagram(bytes, socketEndpoint(from.address, from.port), NO_MARKS),
      );

      let queued = 0;
      const sent = (error: unknown): void => {
        queued--;
        if (error) sendFailed();
      };
      return {
        send(to, head, body) {
          if (queued >= MOST_QUEUED) return sendFailed();
          queued++;
          try {
            socket.send(
              Buffer.concat(head ? [head, body] : [body]),
              to.port,
              formatAddress(to.address),
              sent,
            );
          } catch (error) {
            sent(error);
          }
        },
        close: () => void socket.close(),
      };
    },
  };
}
