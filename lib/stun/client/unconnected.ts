import { type Endpoint, familyOf, formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";
import { socketFailure } from "./failure.ts";
import type { Dialer } from "./transport.ts";

/** UDP that hears every sender, for an answer from the server's other address. `heard` gets each sender. */
export function unconnectedDialer(heard: (sender: Endpoint) => void): Dialer {
  return async (target, receiver, { local }) => {
    const { address, port } = target.endpoint;
    const socket = await bindUdp(local ?? { address: familyOf(address) === 4 ? 0 : 0n, port: 0 })
      .catch((cause) => Promise.reject(socketFailure(target, cause)));
    socket.on("message", (bytes, sender) => {
      heard(socketEndpoint(sender.address, sender.port));
      receiver.frame(bytes);
    });

    let isOpen = true;
    return {
      local: socketEndpoint(socket.address().address, socket.address().port),
      send: (frame) =>
        sendUdp(
          socket,
          frame,
          formatAddress(address),
          port,
          (cause) => cause && receiver.failed(socketFailure(target, cause), false),
        ),
      close() {
        if (isOpen) socket.close();
        isOpen = false;
      },
    };
  };
}
