import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { connect } from "node:tls";
import { decodeEap, encodeEap } from "../../lib/eap/packet.ts";
import { TlsTunnel } from "../../lib/eap/tls_tunnel.ts";
import { encodePap } from "../../lib/eap/ttls_avp.ts";
import { ttlsAuthenticators } from "../../lib/eap/ttls_authenticator.ts";
import { createTtlsPeer } from "../../lib/eap/ttls_peer.ts";
import { scratch } from "../support/cli.ts";
import { converse, hex, makeKeyPair, toHex, withExporter } from "./support.ts";

const [TRUSTED, STRANGER] = ["trusted", "stranger"].map((label) => {
  using files = scratch();
  return makeKeyPair(files, label);
});
const [USER, PASSWORD] = ["zoë@example.org", "correct horse"];

const newPeer = (changes = {}) =>
  createTtlsPeer({ user: USER, password: PASSWORD, ca: TRUSTED.cert, largestPacket: 1000, ...changes });

/** `asked` gets every name whose password arrived. */
function newServer({ asked = [], ...changes } = {}) {
  const passwordOf = (name) => (asked.push(name), name === USER ? PASSWORD : undefined);
  return ttlsAuthenticators({ ...TRUSTED, passwordOf, largestPacket: 1000, ...changes })();
}

/** A peer that `interfere` may talk to before each packet. */
const meddled = (peer, interfere) => ({
  receive: async (packet) => (await interfere(packet), peer.receive(packet)),
  close: () => peer.close(),
});

const ttlsTest = (name, body) => test(name, withExporter(body));

for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
  ttlsTest(`${maxVersion}: both sides get one fresh key, in packets that fit and hide the user`, async () => {
    const results = await Promise.all([100, 1000].map(async (largestPacket) => {
      const { peer, server, packets } = await converse(
        newPeer({ maxVersion, largestPacket, serverName: "radius.test" }),
        newServer({ largestPacket }),
      );
      assert.deepEqual([peer.kind, server.kind, server.user], ["success", "success", USER]);
      assert.deepEqual([peer.msk, peer.msk.length], [server.msk, 64]);
      assert.ok(packets.every((packet) => packet.length <= largestPacket));
      assert.equal(Buffer.from(decodeEap(packets[1]).data).toString(), "anonymous@example.org");
      const wire = Buffer.concat(packets);
      assert.ok(!wire.includes("zoë") && !wire.includes(PASSWORD));
      // Only TLS 1.2 shows the certificate.
      if (largestPacket === 1000) assert.equal(wire.includes("trusted"), maxVersion === "TLSv1.2");
      return peer.msk;
    }));
    assert.notDeepEqual(results[0], results[1]);
  });

  ttlsTest(`${maxVersion}: a wrong password and an unknown user end alike`, async () => {
    for (
      const changes of [{ password: "correct hors" }, { user: "nobody" }, { user: "nobody", password: "" }]
    ) {
      const { peer, server } = await converse(newPeer({ maxVersion, ...changes }), newServer());
      assert.deepEqual(peer, { kind: "failure", reason: "the server refused the name or password" });
      assert.deepEqual([server.kind, server.reason], ["failure", "wrong name or password"]);
    }
  });

  ttlsTest(`${maxVersion}: a server that is not trusted gets no password`, async () => {
    for (
      const [changes, reason] of [
        [{ ca: STRANGER.cert }, /no trusted TLS tunnel.*certificate/],
        [{ serverName: "other.test" }, /not for "other.test"/],
      ]
    ) {
      const asked = [];
      const { peer, server } = await converse(newPeer({ maxVersion, ...changes }), newServer({ asked }));
      assert.match(peer.reason, reason);
      assert.deepEqual([peer.kind, asked], ["failure", []]);
      assert.notEqual(server.kind, "success");
    }
  });

  ttlsTest(
    `${maxVersion}: EAP-Success counts only after the password went to a verified server`,
    async () => {
      const inner = newPeer({ maxVersion, largestPacket: 100, password: PASSWORD.padEnd(200, "\0") });
      const forge = async ([code, identifier]) => {
        if (code !== 1) return;
        const step = await inner.receive(encodeEap({ code: "success", identifier: (identifier - 1) & 0xff }));
        assert.equal(step.kind, "discard");
      };
      assert.equal((await converse(meddled(inner, forge), newServer())).peer.kind, "success");
    },
  );
}

ttlsTest("in TLS 1.3 the server takes a password that comes along with Finished", async () => {
  const server = newServer({ largestPacket: 4000 });
  const tunnel = new TlsTunnel(
    (socket) => connect({ socket, ca: TRUSTED.cert, servername: "radius.test" }),
    "secureConnect",
  );
  let step = await server.receive(Uint8Array.of(2, server.start()[1], 0, 5, 1));
  const respond = ({ records }) =>
    server.receive(
      encodeEap({
        code: "response",
        identifier: step.packet[1],
        type: 21,
        data: Uint8Array.of(0, ...records),
      }),
    );
  step = await respond(await tunnel.receive(new Uint8Array()));
  const finished = await tunnel.receive(decodeEap(step.packet).data.subarray(1));
  const password = await tunnel.send(encodePap(USER, PASSWORD));
  step = await respond({ records: Buffer.concat([finished.records, password.records]) });
  assert.deepEqual([step.user, step.msk], [USER, tunnel.masterSessionKey()]);
  tunnel.close();
});

ttlsTest("a repeated request gets the same response, and stray responses change nothing", async () => {
  const [inner, server] = [newPeer(), newServer()];
  const repeat = async (packet) => {
    if (packet[0] !== 1) return;
    const step = await inner.receive(packet);
    assert.deepEqual(await inner.receive(packet), step);
    const { identifier, ...response } = decodeEap(step.packet);
    for (
      const stray of [{ identifier: identifier ^ 1 }, { identifier, type: 4 }, {
        identifier,
        code: "request",
      }]
    ) {
      assert.equal((await server.receive(encodeEap({ ...response, ...stray }))).kind, "discard");
    }
  };
  assert.equal((await converse(meddled(inner, repeat), server)).server.kind, "success");
});

ttlsTest("the peer answers Notification, and refuses other methods until its own begins", async () => {
  const peer = newPeer();
  const answer = async (request) => toHex((await peer.receive(hex(request))).packet ?? []);
  assert.equal(await answer("0101 0007 02 6869"), "0201000502");
  assert.equal(await answer("0102 0006 19 20"), "020200060315");
  assert.equal(await answer("0103 0006 15 00"), "");
  // A Start of version 1 gets the first fragment of a ClientHello, in version 0.
  assert.match(await answer("0104 0006 15 21"), /^0204....15(c0........|00)1603/);
  assert.equal(await answer("0105 0006 19 20"), "");
  assert.equal((await peer.receive(hex("0409 0004"))).kind, "discard");
  assert.match((await peer.receive(hex("0404 0004"))).reason, /gave up before the password/);
});

ttlsTest("the server fails a Nak, what is not TLS, and a conversation without end", async () => {
  for (
    const [type, data, reason] of [
      [3, "19", /does not offer EAP-TTLS/],
      [21, `00 ${toHex(Buffer.from("GET / HTTP/1.1\r\n"))}`, /TLS failed/],
      [21, "00 15030300020230", /TLS failed/],
      [21, "00", /gave up/],
      [21, "40 16", /no result in 256 rounds/],
    ]
  ) {
    const server = newServer();
    let step = await server.receive(Uint8Array.of(2, server.start()[1], 0, 5, 1));
    while (step.kind === "request") {
      step = await server.receive(
        encodeEap({ code: "response", identifier: step.packet[1], type, data: hex(data) }),
      );
    }
    assert.match(step.reason, reason);
    assert.equal(decodeEap(step.packet).code, "failure");
  }
});

ttlsTest("a damaged byte in any packet never gives the two sides different keys", async () => {
  for (let round = 0; round < 48; round++) {
    const inner = newPeer({ maxVersion: round % 2 ? "TLSv1.2" : "TLSv1.3" });
    let count = 0;
    const damage = (packet) => {
      if (packet && count++ === 3 + (round >> 1) % 8) packet[(round * 37) % packet.length] ^= 0x41;
      return packet;
    };
    const receive = async (packet) => {
      const step = await inner.receive(damage(packet));
      return { ...step, packet: damage(step.packet) };
    };
    const { peer, server } = await converse({ receive, close: () => inner.close() }, newServer());
    if (peer.kind === "success") assert.deepEqual(peer.msk, server.msk);
    else assert.ok(peer.reason ?? server.reason);
  }
});

ttlsTest("closing in the middle of a step settles it, and an empty ca is refused", async () => {
  const peer = newPeer();
  const step = peer.receive(hex("0104 0006 15 20"));
  peer.close();
  assert.equal((await step).kind, "failure");
  assert.equal((await peer.receive(hex("0105 0005 01"))).kind, "discard");
  assert.throws(() => newPeer({ ca: "" }), /holds no certificate/);
});
