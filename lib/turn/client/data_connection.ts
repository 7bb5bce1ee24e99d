// A client data connection (RFC 6062 sections 4.3 and 4.4): one ConnectionBind, and then the peer's bytes.
import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { socketEndpoint } from "../../ip/endpoint.ts";
import { type ClientOptions, StunClient } from "../../stun/client/client.ts";
import { connectStream } from "../../stun/client/dial.ts";
import { StunFailure } from "../../stun/client/failure.ts";
import type { Dialer, Target } from "../../stun/client/transport.ts";
import { field } from "../../stun/wire/attribute.ts";
import { NOT_A_FRAME, stunFrameLength } from "../../stun/wire/framing.ts";
import { classOf, readUint16 } from "../../stun/wire/header.ts";
import { CONNECTION_ID, Method } from "../wire.ts";
import { successOf } from "./refusal.ts";

/**
 * `credentials` must be the control connection's, since coturn closes a data connection that it has to
 * challenge. The socket is paused, and the caller must handle its errors.
 */
export async function openDataConnection(
  target: Target,
  id: number | undefined,
  { ca, timeoutMs, credentials }: ClientOptions,
): Promise<Socket> {
  if (id === undefined) {
    throw new StunFailure("malformed", target, "named a connection without a CONNECTION-ID");
  }
  let socket: Socket | undefined;
  const dial: Dialer = async (_, receiver, dialOptions) => {
    const opened = socket = await connectStream(target, dialOptions);
    const closed = (): void =>
      receiver.failed(new StunFailure("closed", target, "closed the data connection"), true);
    let unread: Uint8Array = new Uint8Array(0);
    const onData = (chunk: Uint8Array): void => {
      unread = Buffer.concat([unread, chunk]);
      const length = stunFrameLength(unread);
      if (length === NOT_A_FRAME) return void opened.destroy();
      if (length === 0 || length > unread.length) return;
      const frame = unread.subarray(0, length);
      unread = unread.subarray(length);
      // What follows a success is already the peer's.
      if (classOf(readUint16(frame, 0)) === "success") {
        opened.pause().off("data", onData);
        if (unread.length > 0) opened.unshift(unread);
      }
      receiver.frame(frame);
    };
    opened.allowHalfOpen = true;
    opened.on("data", onData).on("close", closed);
    const local = socketEndpoint(opened.localAddress ?? "0.0.0.0", opened.localPort ?? 0);
    return { local, send: (frame) => void opened.write(frame), close: () => void opened.destroy() };
  };

  const stun = await StunClient.connect(target, {
    ca,
    timeoutMs,
    dial,
    credentials,
  });
  try {
    successOf(
      await stun.request(Method.connectionBind, [field(CONNECTION_ID, id)]),
      target,
      "to bind the connection",
    );
    return socket as Socket;
  } catch (error) {
    stun.close();
    throw error;
  }
}
