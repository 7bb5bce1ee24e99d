// STUN over DTLS (RFC 7350), on top of the UDP transport.
import { clientContext, freeContext } from "../../os/dtls_context.ts";
import { DtlsSession } from "../../os/dtls_session.ts";
import { StunFailure } from "./failure.ts";
import type { Dialer, DialOptions, Receiver, Target, Transport } from "./transport.ts";

const TIMER_CHECK_MS = 100;

export async function dialDtls(
  dialUdp: Dialer,
  target: Target,
  receiver: Receiver,
  options: DialOptions,
): Promise<Transport> {
  const context = clientContext(options.ca);
  const handshake = Promise.withResolvers<void>();
  let session: DtlsSession | undefined;
  let udp: Transport | undefined;
  const fail = (failure: StunFailure, isFinal: boolean): void =>
    session?.isEstablished ? receiver.failed(failure, isFinal) : handshake.reject(failure);
  const close = (): void => {
    session?.close();
    // On the next turn, so that the close_notify leaves first.
    setImmediate(() => udp?.close());
  };
  const timer = setInterval(() => session?.checkTimer(), TIMER_CHECK_MS);
  try {
    const transport = udp = await dialUdp(target, {
      frame: (datagram) => session?.receive(datagram),
      failed: fail,
    }, options);
    options.signal?.throwIfAborted();
    options.signal?.addEventListener("abort", () => handshake.reject(options.signal?.reason), { once: true });
    session = DtlsSession.connect(context, target.serverName.replace(/\.$/, ""), {
      send: (datagram) => transport.send(datagram.slice()),
      data: (bytes) => receiver.frame(bytes.slice()),
      established: handshake.resolve,
      ended(fault, isCertificate) {
        const what = isCertificate ? "has a certificate that is not accepted" : "ended the DTLS session";
        fail(
          new StunFailure(
            isCertificate ? "certificate" : "closed",
            target,
            fault ? `${what}: ${fault}` : what,
          ),
          true,
        );
      },
    });
    await handshake.promise;
    return { local: transport.local, send: (frame) => void session?.write(frame), close };
  } catch (error) {
    close();
    throw error;
  } finally {
    clearInterval(timer);
    freeContext(context);
  }
}
