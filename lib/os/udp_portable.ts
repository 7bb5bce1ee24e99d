import { Buffer } from "node:buffer";
import { formatAddress, socketEndpoint } from "../ip/endpoint.ts";
import { NO_MARKS, type UdpNetwork } from "../ip/udp.ts";
import { bindUdp, sendUdp } from "./dgram.ts";

export const LISTENER_BUFFER_BYTES = 4 << 20;
/** Sends that one socket may have outstanding. */
const MOST_QUEUED = 4096;

/** UDP on `node:dgram`, for any system. `sendFailed` is told of each datagram that could not be sent. */
export function portableUdp(sendFailed: () => void): UdpNetwork {
  return {
    controlsHeaders: false,
    async bind(local, receiver, role) {
      const socket = await bindUdp(local);
      try {
        if (role === "listener") socket.setRecvBufferSize(LISTENER_BUFFER_BYTES);
      } catch {
        // Some systems refuse a size over their limit instead of lowering it.
      }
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
          sendUdp(
            socket,
            Buffer.concat(head ? [head, body] : [body]),
            formatAddress(to.address),
            to.port,
            sent,
          );
        },
        close: () => void socket.close(),
      };
    },
  };
}
