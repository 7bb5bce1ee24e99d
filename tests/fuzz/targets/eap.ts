import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { decodeEap, EAP_TYPE, encodeEap } from "../../../lib/eap/packet.ts";
import { hasTlsExporter } from "../../../lib/eap/tls_tunnel.ts";
import { ttlsAuthenticators } from "../../../lib/eap/ttls_authenticator.ts";
import { decodeAvps, decodePap, encodeAvps, encodePap } from "../../../lib/eap/ttls_avp.ts";
import { decodeFrame, encodeFrame, Fragmenter } from "../../../lib/eap/ttls_framing.ts";
import { createTtlsPeer } from "../../../lib/eap/ttls_peer.ts";
import { parseUsers } from "../../../lib/eap/users_file.ts";
import { converse, makeKeyPair } from "../../eap/support.ts";
import { scratch } from "../../support/cli.ts";
import { refusal } from "../engine.ts";

const [LARGEST, LONGEST_MESSAGE] = [200, 1000];
const EAP_LENGTH = [{ at: 2, size: 2 }];
const filler = (length) => new Uint8Array(length).fill(0x16);

const framing = {
  name: "framing",
  seeds: [
    { start: true, data: filler(0) },
    { data: filler(0) },
    { more: true, total: 60, data: filler(20) },
    { more: true, data: filler(20) },
    { data: filler(20) },
  ].map((frame) =>
    encodeEap({ code: "response", identifier: 1, type: EAP_TYPE.ttls, data: encodeFrame(frame) })
  ),
  lengths: EAP_LENGTH,
  rejected: ["malformed"],
  start(random) {
    let fragmenter = new Fragmenter(LARGEST, LONGEST_MESSAGE);
    return (input) => {
      const packet = decodeEap(input);
      const frame = packet?.data && decodeFrame(packet.data);
      if (!frame) return "malformed";
      const arrival = fragmenter.receive(frame);
      if (arrival.kind === "fault") fragmenter = new Fragmenter(LARGEST, LONGEST_MESSAGE);
      else {
        assert.ok((arrival.message?.length ?? 0) <= LONGEST_MESSAGE);
        const sent = arrival.frame ?? fragmenter.send(filler(random.size(600)));
        assert.ok(decodeFrame(sent) && sent.length + 5 <= LARGEST);
      }
      return arrival.reason ?? arrival.kind;
    };
  },
};

const avps = {
  name: "avps",
  seeds: [
    encodePap("alice", "secret"),
    Buffer.concat([
      encodeAvps([{ code: 26, vendor: 311, mandatory: false, data: filler(9) }]),
      encodePap("é", ""),
    ]),
  ],
  tlv: { from: 0, typeSize: 4, lengthAt: 5, lengthSize: 3, align: 4, countsHeader: true },
  rejected: ["malformed"],
  run(input) {
    const [all, pap] = [decodeAvps(input), decodePap(input)];
    if (!all) return assert.equal(pap, undefined), "malformed";
    assert.equal(decodeAvps(encodeAvps(all)).length, all.length);
    assert.notEqual(pap?.password.at(-1), 0);
    return pap ? "PAP" : "no PAP";
  },
};

function ttlsSides() {
  using files = scratch();
  const pair = makeKeyPair(files);
  return {
    server: ttlsAuthenticators({ ...pair, passwordOf: () => "secret", largestPacket: LARGEST }),
    peer: () => createTtlsPeer({ user: "alice", password: "secret", ca: pair.cert, largestPacket: LARGEST }),
  };
}

/** The packets of one conversation go to the sides of others, where none can have the keys to succeed. */
const ttls = {
  name: "ttls",
  async seeds() {
    const { server, peer } = ttlsSides();
    return (await converse(peer(), server())).packets;
  },
  lengths: EAP_LENGTH,
  rejected: /discard/,
  quickInputs: 1500,
  start(random) {
    const make = ttlsSides();
    let [peer, server, asked] = [];
    return async (input) => {
      const isToServer = input[0] === 2;
      // A whole message costs a TLS handshake, so most inputs stay fragments.
      if (input[4] === EAP_TYPE.ttls && !(input[5] & 0x20) && !random.oneIn(64)) input[5] = 0x40;
      if (isToServer && !server) asked = (server = make.server()).start();
      if (isToServer && !random.oneIn(16)) input[1] = asked[1];
      const step = await (isToServer ? server : peer ??= make.peer()).receive(input);
      assert.notEqual(step.kind, "success");
      assert.ok(!step.packet || (decodeEap(step.packet) && step.packet.length <= LARGEST));
      if (step.kind === "request") asked = step.packet;
      if (step.kind === "failure") [peer, server] = isToServer ? [peer] : [undefined, server];
      return `${isToServer ? "server" : "peer"} ${step.kind}`;
    };
  },
};

const users = {
  name: "users",
  seeds: ["# The household\nalice:se:cret\n\n  bob : pass word  \nzoë@example.net:#1\n"],
  rejected: ["refused"],
  longest: 1024,
  quickInputs: 20_000,
  run: (text) =>
    refusal(() => {
      for (const [name, password] of parseUsers(text, "users")) {
        assert.ok(name !== "" && password !== "" && !name.includes(":") && text.includes(password));
      }
    }),
};

export const targets = [framing, avps, ...hasTlsExporter() ? [ttls] : [], users];
