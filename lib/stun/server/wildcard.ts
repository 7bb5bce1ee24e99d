// A wildcard UDP socket on Linux, which tells where each request came to.
import type { Endpoint } from "../../ip/endpoint.ts";
import { watchReadable } from "../../os/readiness.ts";
import { WildcardSocket } from "../../os/wildcard_udp.ts";
import type { Count } from "./counters.ts";
import type { Respond } from "./datagrams.ts";

/** So that a flood leaves time for connections and signals. */
const MOST_IN_A_TURN = 256;

/** Returns the function that closes it. Throws an `unsupported` error where the C library is out of reach. */
export function listenOnWildcard(
  local: Endpoint,
  respond: Respond,
  count: Count,
  failed: (error: Error) => void,
): () => Promise<void> {
  const socket = new WildcardSocket(local);
  const answerWaiting = (): void => {
    for (let turn = 0, arrival; turn < MOST_IN_A_TURN && (arrival = socket.receive()); turn++) {
      const { bytes, from: client, to: address } = arrival;
      if (address === undefined) count("dropBadAddress");
      const reply = address !== undefined &&
        respond(bytes, { protocol: "udp", client, local: { address, port: local.port } });
      if (reply && !socket.reply(reply.bytes, reply.to)) count("sendFailures");
    }
  };
  const stopWatching = watchReadable(socket.descriptor, answerWaiting, failed);
  return async () => {
    await stopWatching();
    socket.close();
  };
}
