// The demo's own ping and TCP transfer, so that it needs no other program.
import { createHash, randomBytes } from "node:crypto";
import { NatkitError } from "../base/errors.ts";
import type { Ipv4, Ipv6 } from "../ip/address.ts";
import { checksumOf, sumBytes } from "../ip/checksum.ts";
import { IPV4_HEADER } from "../ip/header.ts";
import { Icmp4, Icmp6, icmpProtocol } from "../ip/icmp.ts";
import type { Namespace } from "../os/namespace.ts";
import { Socket } from "../os/socket.ts";
import { POLLIN, POLLOUT } from "../os/socket_constants.ts";

const PATIENCE_MS = 5000;
const PORT = 6464;

function stalled(what: string): NatkitError {
  return new NatkitError(
    "failed",
    `${what} within ${PATIENCE_MS / 1000} seconds`,
    "Run again with --debug to see the translator's log.",
  );
}

/** Pings `count` times, and returns each round trip in milliseconds. */
export function ping(from: Namespace, target: Ipv4 | Ipv6, count: number): number[] {
  const isIpv4 = typeof target === "number";
  const { echoRequest, echoReply } = isIpv4 ? Icmp4 : Icmp6;
  const socket = from.enter(() => Socket.connect(target, 0, icmpProtocol(isIpv4 ? 4 : 6)));
  const [request, buffer] = [new Uint8Array(64), new Uint8Array(1500)];
  const view = new DataView(request.buffer);
  try {
    return Array.from({ length: count }, (_, sequence) => {
      request.set([echoRequest, 0, 0, 0, 0, 1, 0, sequence]);
      // The kernel replaces this for ICMPv6.
      view.setUint16(2, checksumOf(sumBytes(view, 0, request.length)));
      const sent = performance.now();
      socket.send(request);
      while (Socket.wait([[socket, POLLIN]], PATIENCE_MS)) {
        const reply = socket.receive(buffer).subarray(isIpv4 ? IPV4_HEADER : 0);
        if (reply[0] === echoReply && reply[7] === sequence) return performance.now() - sent;
      }
      throw stalled("no ping reply");
    });
  } finally {
    socket.close();
  }
}

export interface Transfer {
  readonly bytes: number;
  readonly seconds: number;
  /** Of what was sent, and equally of what arrived. */
  readonly sha256: string;
}

/** Sends random bytes over TCP from `client`, by way of `target`, to `server` listening on `address`. */
export function transfer(
  client: Namespace,
  target: Ipv4 | Ipv6,
  server: Namespace,
  address: Ipv4 | Ipv6,
  bytes: number,
): Transfer {
  const listener = server.enter(() => Socket.listen(address, PORT));
  const sender = client.enter(() => Socket.connect(target, PORT));
  if (!Socket.wait([[listener, POLLIN]], PATIENCE_MS)) throw stalled("no TCP connection");
  const receiver = listener.accept();

  const [data, arrived] = [randomBytes(bytes), new Uint8Array(bytes).fill(1)];
  let [sent, received] = [0, 0];
  const start = performance.now();
  while (received < bytes) {
    if (!Socket.wait([[receiver, POLLIN], [sender, sent < bytes ? POLLOUT : 0]], PATIENCE_MS)) {
      throw stalled("no TCP data");
    }
    if (sent < bytes) sent += sender.send(data.subarray(sent));
    received += receiver.receive(arrived.subarray(received)).length;
  }
  const seconds = (performance.now() - start) / 1000;
  for (const socket of [listener, sender, receiver]) socket.close();

  const [sha256, arrivedSha256] = [data, arrived].map((content) =>
    createHash("sha256").update(content).digest("hex")
  );
  if (sha256 !== arrivedSha256) {
    throw new NatkitError("failed", "the TCP data arrived changed", "Report this as a bug.");
  }
  return { bytes, seconds, sha256 };
}
