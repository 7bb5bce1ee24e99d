import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { clientContext, freeContext, serverContext } from "../../lib/os/dtls_context.ts";
import { DtlsSession } from "../../lib/os/dtls_session.ts";
import { cString, openLibrary } from "../../lib/os/ffi.ts";
import { openSsl } from "../../lib/os/openssl.ts";
import { makeCertificate } from "../support/certificates.ts";
import { scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

function newIdentity() {
  using files = scratch();
  const { cert, key } = makeCertificate(files, "server", "DNS:localhost");
  return { cert: readFileSync(cert, "utf8"), key: readFileSync(key, "utf8"), ciphers: undefined };
}

/** Two sessions joined in memory. `heard` has the length of each record that arrives, and each ending. */
function connectedPair(adjustClient = (_context) => {}) {
  const identity = newIdentity();
  const contexts = [clientContext(identity.cert), serverContext(identity)];
  adjustClient(contexts[0]);
  const [toServer, toClient, heard] = [[], [], []];
  const events = (queue) => ({
    send: (datagram) => queue.push(datagram.slice()),
    data: (bytes) => heard.push(bytes.length),
    ended: (fault) => heard.push(`ended: ${fault}`),
  });
  const client = DtlsSession.connect(contexts[0], "localhost", events(toServer));
  let server;
  const deliver = () => {
    while (toServer.length + toClient.length > 0) {
      for (const datagram of toServer.splice(0)) {
        if (server) server.receive(datagram);
        else {(server = DtlsSession.accept(contexts[1], datagram, [new Uint8Array(16)], events(toClient)))
            ?.advance();}
      }
      for (const datagram of toClient.splice(0)) client.receive(datagram);
    }
    return heard;
  };
  deliver();
  const dispose = () => {
    for (const session of [client, server]) session.close(true);
    contexts.forEach(freeContext);
  };
  return { client, server, deliver, context: contexts[0], [Symbol.dispose]: dispose };
}

testNeeding(
  ["openssl"],
  "a record larger than the client asked for is refused, and the session lives",
  () => {
    const { SSL_CTX_set_tlsext_max_fragment_length: askFor } = openLibrary("libssl.so.3", {
      SSL_CTX_set_tlsext_max_fragment_length: ["int", "word", "int"],
    });
    using pair = connectedPair((context) => askFor(context, 2));
    assert.deepEqual([1025, 1024].map((size) => pair.server.write(new Uint8Array(size))), [false, true]);
    assert.deepEqual(pair.deliver(), [1024]);
  },
);

testNeeding(["openssl"], "neither an unrelated OpenSSL error nor an empty datagram ends a session", () => {
  using pair = connectedPair();
  assert.equal(openSsl().SSL_CTX_set_cipher_list(pair.context, cString("NONSENSE")), 0);
  pair.client.receive(new Uint8Array());
  pair.server.write(new Uint8Array(16384));
  assert.deepEqual(pair.deliver(), [16384]);
});

testNeeding(
  ["openssl"],
  "a damaged certificate in a chain is refused, and so is a key that does not fit",
  () => {
    const identity = newIdentity();
    const damaged = identity.cert + identity.cert.replace(/\n.{64}\n/, "\n");
    assert.throws(() => serverContext({ ...identity, cert: damaged }), /a damaged certificate/);
    assert.throws(() => clientContext(damaged), /a damaged certificate/);
    const otherType = generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" });
    for (const key of [otherType, newIdentity().key, ""]) {
      assert.throws(() => serverContext({ ...identity, key }), /refuses the key/);
    }
    freeContext(
      serverContext({ ...identity, cert: `${identity.cert}${identity.key}${identity.cert}a remark` }),
    );
  },
);
