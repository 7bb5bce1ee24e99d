import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { decodeRadius, encodeSigned } from "../../lib/eap/radius/packet.ts";
import { hasTlsExporter } from "../../lib/eap/tls_tunnel.ts";
import { ttlsAuthenticators } from "../../lib/eap/ttls_authenticator.ts";
import { createTtlsPeer } from "../../lib/eap/ttls_peer.ts";
import { bindUdp } from "../../lib/os/dgram.ts";
import { makeCertificate } from "../support/certificates.ts";

export const LOOPBACK = 0x7f000001;
export const hex = (text) => Uint8Array.fromHex(text.replace(/\s/g, ""));
export const toHex = (bytes) => Buffer.from(bytes).toString("hex");

/** The body of a test of EAP-TTLS. Where TLS has no exporter, it checks that both sides say so. */
export const withExporter = (body) =>
  hasTlsExporter() ? body : () => {
    for (const create of [createTtlsPeer, ttlsAuthenticators]) {
      assert.throws(() => create({}), { code: "unsupported", message: /no exportKeyingMaterial/ });
    }
  };

/** A certificate for radius.test, as `paths` and as text. */
export function makeKeyPair(files, label = "server") {
  const paths = makeCertificate(files, label, "DNS:radius.test");
  return { paths, cert: readFileSync(paths.cert, "utf8"), key: readFileSync(paths.key, "utf8") };
}

/** Runs a conversation to its end. Gives each side's last step, and every packet. */
export async function converse(peerSide, authenticator) {
  let server = { kind: "request", packet: authenticator.start() };
  for (const packets = [];;) {
    packets.push(server.packet);
    const peer = await peerSide.receive(server.packet);
    if (peer.packet) {
      packets.push(peer.packet);
      server = await authenticator.receive(peer.packet);
    }
    if (peer.kind === "response" && server.kind !== "discard") continue;
    peerSide.close();
    authenticator.close();
    return { peer, server, packets };
  }
}

export function signReply(request, code, attributes, secret) {
  const bytes = encodeSigned({ ...request, code, attributes }, secret);
  bytes.set(createHash("md5").update(bytes).update(secret).digest(), 4);
  return bytes;
}

/** MS-MPPE-Recv-Key and MS-MPPE-Send-Key. */
export function hideMsk(msk, { authenticator }, secret) {
  return [17, 16].map((type, half) => {
    const plain = Uint8Array.of(32, ...msk.subarray(32 * half, 32 * half + 32), ...new Uint8Array(15));
    const value = [0, 0, 1, 0x37, type, 52, 0x80, half];
    for (let at = 0, chained = Uint8Array.of(...authenticator, 0x80, half); at < 48; at += 16) {
      chained = createHash("md5").update(secret).update(chained).digest().map((mask, i) =>
        mask ^ plain[at + i]
      );
      value.push(...chained);
    }
    return { type: 26, value: Uint8Array.from(value) };
  });
}

/** A RADIUS server on loopback that sends the datagrams which `answer` lists for each request. */
export async function scriptedRadius(answer) {
  const socket = await bindUdp({ address: LOOPBACK, port: 0 });
  socket.on("message", async (bytes, from) => {
    for (const reply of await answer(decodeRadius(bytes), from)) socket.send(reply, from.port, from.address);
  });
  return {
    server: { address: LOOPBACK, port: socket.address().port },
    [Symbol.dispose]: () => socket.close(),
  };
}
