// The transports that every runtime has: UDP, TCP and TLS. DTLS is loaded when it is asked for.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { messageOf, systemCode } from "../../base/errors.ts";
import { familyOf, formatAddress, sameEndpoint, socketEndpoint, tryParseAddress } from "../../ip/endpoint.ts";
import { Framer } from "../wire/framing.ts";
import { socketFailure, StunFailure } from "./failure.ts";
import type { DialOptions, Receiver, Target, Transport } from "./transport.ts";

export async function dial(target: Target, receiver: Receiver, options: DialOptions): Promise<Transport> {
  if (target.protocol !== "dtls") {
    return (target.protocol === "udp" ? dialUdp : dialStream)(target, receiver, options);
  }
  return (await import("./dial_dtls.ts")).dialDtls(dialUdp, target, receiver, options);
}

/** The socket is connected, so that it hears ICMP errors, on the runtimes that really connect it. */
async function dialUdp(target: Target, receiver: Receiver, { local }: DialOptions): Promise<Transport> {
  const { address, port } = target.endpoint;
  const socket = createSocket(`udp${familyOf(address)}`);
  let isOpen = true;
  const close = (): void => {
    if (isOpen) socket.close();
    isOpen = false;
  };
  try {
    await once(socket.bind(local?.port ?? 0, local && formatAddress(local.address)), "listening");
    socket.connect(port, formatAddress(address));
    await once(socket, "connect");
  } catch (cause) {
    close();
    throw socketFailure(target, cause);
  }
  const report = (cause: unknown): void => {
    if (cause && isOpen) receiver.failed(socketFailure(target, cause), false);
  };
  socket.on("error", report).on("message", (bytes, sender) => {
    if (isOpen && sameEndpoint(socketEndpoint(sender.address, sender.port), target.endpoint)) {
      receiver.frame(bytes);
    }
  });
  return {
    local: socketEndpoint(socket.address().address, socket.address().port),
    send(frame) {
      try {
        socket.send(frame, report);
      } catch (cause) {
        report(cause);
      }
    },
    close,
  };
}

/** A TCP connection, or a TLS one whose certificate has been checked. The caller must handle its errors. */
export async function connectStream(target: Target, { local, ca, signal }: DialOptions): Promise<Socket> {
  const { endpoint: { address, port }, serverName } = target;
  let socket = connect({
    host: formatAddress(address),
    port,
    localAddress: local && formatAddress(local.address),
    localPort: local?.port || undefined,
    noDelay: true,
  }).on("error", () => {});
  let isShakingHands = false;
  try {
    await once(socket, "connect", { signal });
    if (target.protocol === "tcp") return socket;
    const tls = await import("node:tls");
    const name = serverName.replace(/\.$/, "");
    isShakingHands = true;
    socket = tls.connect({
      socket,
      ca,
      host: name,
      servername: tryParseAddress(name) === undefined ? name : undefined,
      minVersion: "TLSv1.2",
      // Stated, so that no environment variable can turn the check off.
      rejectUnauthorized: true,
    }).on("error", () => {});
    await once(socket, "secureConnect", { signal });
    return socket;
  } catch (cause) {
    socket.destroy();
    if (!isShakingHands) throw socketFailure(target, cause);
    const isCertificate = /CERT|SIGNATURE|ISSUER/i.test(`${systemCode(cause)} ${messageOf(cause)}`);
    const fault = isCertificate ? "has a certificate that is not accepted" : "failed the TLS handshake";
    throw new StunFailure(isCertificate ? "certificate" : "closed", target, `${fault}: ${messageOf(cause)}`, {
      cause,
    });
  }
}

async function dialStream(target: Target, receiver: Receiver, options: DialOptions): Promise<Transport> {
  const socket = await connectStream(target, options);
  const framer = new Framer(options.frameLength);
  let isOpen = true;
  const close = (): void => {
    isOpen = false;
    socket.destroy();
  };
  const fail = (failure: StunFailure): void => {
    if (!isOpen) return;
    close();
    receiver.failed(failure, true);
  };
  socket.on("error", (cause) => fail(socketFailure(target, cause)))
    .on("close", () => fail(new StunFailure("closed", target, "closed the connection")))
    .on("data", (chunk: Uint8Array) => {
      if (framer.push(chunk, (frame) => isOpen && receiver.frame(frame))) return;
      fail(new StunFailure("closed", target, "sent something that is not STUN"));
    });
  return {
    local: socketEndpoint(socket.localAddress ?? "0.0.0.0", socket.localPort ?? 0),
    send: (frame) => void (isOpen && socket.write(frame)),
    close,
  };
}
