import assert from "node:assert/strict";
import { RadiusClient } from "../../lib/eap/radius/client.ts";
import { joinEap, RADIUS_CODE, splitEap } from "../../lib/eap/radius/packet.ts";
import { createPassThrough } from "../../lib/eap/radius/pass_through.ts";
import { ttlsAuthenticators } from "../../lib/eap/ttls_authenticator.ts";
import { createTtlsPeer } from "../../lib/eap/ttls_peer.ts";
import { Child } from "../support/child.ts";
import { scratch } from "../support/cli.ts";
import { startHostapd } from "../support/hostapd.ts";
import { testNeeding } from "../support/needs.ts";
import {
  converse,
  hideMsk,
  LOOPBACK,
  makeKeyPair,
  scriptedRadius,
  signReply,
  withExporter,
} from "./support.ts";

/** Puts an authenticator behind RADIUS. The other end has asked for the identity itself. */
function radiusFront(authenticator, secret) {
  let last;
  const answer = async (request) => {
    const eap = joinEap(request.attributes);
    if (eap[4] === 1) eap[1] = authenticator.start()[1];
    const step = await authenticator.receive(eap);
    const code = RADIUS_CODE[{ request: "challenge", success: "accept", failure: "reject" }[step.kind]];
    const keys = step.msk ? hideMsk(step.msk, request, secret) : [];
    return [signReply(request, code, [...splitEap(step.packet), ...keys], secret)];
  };
  return scriptedRadius((request) => {
    if (request.identifier !== last?.identifier) last = { ...request, replies: answer(request) };
    return last.replies;
  });
}

for (const version of ["TLSv1.2", "TLSv1.3"]) {
  const tls13 = version === "TLSv1.3";

  testNeeding(
    ["hostapd", "openssl"],
    `${version}: our peer and hostapd agree on the key, through our pass-through`,
    withExporter(async () => {
      using files = scratch();
      const { paths, cert } = makeKeyPair(files);
      const users = { alice: "wonderland", bob: "builder" };
      await using hostapd = await startHostapd(files, {
        ...paths,
        users,
        unnamed: ["bob"],
        tls13,
        fragmentSize: 300,
      });
      const client = await RadiusClient.open({
        server: { address: LOOPBACK, port: hostapd.port },
        secret: hostapd.secret,
      });
      using _closing = { [Symbol.dispose]: () => client.close() };
      const logIn = (user, password) =>
        converse(
          createTtlsPeer({ user, password, ca: cert, serverName: "radius.test", largestPacket: 400 }),
          createPassThrough({ client, largestPacket: 400 }),
        );

      const { peer, server } = await logIn("alice", "wonderland");
      assert.deepEqual([peer.kind, server.kind, server.user], ["success", "success", "alice"], server.reason);
      assert.deepEqual(peer.msk, server.msk);
      await hostapd.prints(new RegExp(`Using TLS version ${version}`));
      assert.match((await logIn("alice", "builder")).peer.reason, /refused the name or password/);
      assert.match((await logIn("bob", "builder")).server.reason, /named no user/);
    }),
  );

  testNeeding(
    ["eapol_test", "openssl"],
    `${version}: wpa_supplicant and the built-in server agree on the key`,
    withExporter(async () => {
      using files = scratch();
      const { paths, cert, key } = makeKeyPair(files);
      const passwordOf = (name) => name === "alice" ? "wonderland" : undefined;
      using radius = await radiusFront(
        ttlsAuthenticators({ cert, key, passwordOf, largestPacket: 300 })(),
        "secret",
      );
      const network = `network={
        eap=TTLS
        anonymous_identity="mallory"
        identity="alice"
        password="wonderland"
        ca_cert="${paths.cert}"
        phase1="tls_disable_tlsv1_3=${tls13 ? 0 : 1}"
        phase2="auth=PAP"
        fragment_size=100\n}\n`;
      const target = ["-a", "127.0.0.1", "-p", String(radius.server.port), "-s", "secret"];
      await using supplicant = new Child([
        "eapol_test",
        "-c",
        files.file("network.conf", network),
        ...target,
      ]);
      assert.equal(await supplicant.ends(), 0, supplicant.stdout);
      assert.match(supplicant.stdout, /MPPE keys OK: 1 {2}mismatch: 0/);
      assert.equal(supplicant.stdout.match(/Using TLS version \S+/g).at(-1), `Using TLS version ${version}`);
    }),
  );
}
