import assert from "node:assert/strict";
import { longTermKey, shortTermKey, userhash } from "../../../lib/stun/auth/keys.ts";
import { LongTermCredentials } from "../../../lib/stun/auth/long_term_client.ts";
import { ShortTermCredentials } from "../../../lib/stun/auth/short_term.ts";
import { readBinding } from "../../../lib/stun/client/binding.ts";
import { describeError } from "../../../lib/stun/client/failure.ts";
import { redirectOf } from "../../../lib/stun/client/redirect.ts";
import { formatServer, parseServerUri } from "../../../lib/stun/client/uri.ts";
import { parseServerFile } from "../../../lib/stun/probe/servers.ts";
import { field } from "../../../lib/stun/wire/attribute.ts";
import * as A from "../../../lib/stun/wire/attributes.ts";
import { Framer, stunFrameLength } from "../../../lib/stun/wire/framing.ts";
import { parseMessage } from "../../../lib/stun/wire/message.ts";
import { at, build, parsed, responderFor } from "../../stun/fixture.ts";
import { refusal } from "../engine.ts";
import { chunksOf, mend, STUN_LAYOUT, wellFormed } from "../stun_layout.ts";

const [CLIENT, LOCAL] = [at("203.0.113.9:4000"), at("198.51.100.1:3478")];
const path = (protocol) => ({ protocol, client: CLIENT, local: LOCAL });
const users = new Map([["alice", "secret"]]);
const LONG_TERM = {
  authentication: { mechanism: "long-term", users, realm: "example.org", anonymity: true },
};
const KEYS = {
  sha1: longTermKey("alice", "example.org", "secret"),
  sha256: longTermKey("alice", "example.org", "secret", "sha256"),
};
const SHORT_KEYS = { sha1: shortTermKey("secret"), sha256: shortTermKey("secret") };
const SENT = [A.ERROR_CODE, A.XOR_MAPPED_ADDRESS, A.MAPPED_ADDRESS, A.UNKNOWN_ATTRIBUTES, A.NONCE];

const answerOf = (responder, request, protocol = "udp") =>
  responder.respond(request, path(protocol), 0).bytes;
const challenge = answerOf(responderFor(LONG_TERM), build());
const secret = parsed(answerOf(responderFor(), build([], { method: 2, classic: true }), "tls"));
const SECRET_KEYS = { sha1: secret.get(A.PASSWORD), sha256: KEYS.sha256 };

function requests() {
  const offer = parsed(challenge).get(A.PASSWORD_ALGORITHMS);
  const known = [field(A.REALM, "example.org"), field(A.NONCE, parsed(challenge).get(A.NONCE))];
  const name = field(A.USERNAME, "alice");
  return [
    build([field(A.SOFTWARE, "client")], { fingerprint: true }),
    build([], { class: "indication" }),
    build([field(A.CHANGE_REQUEST, { address: true, port: true }), field(A.PADDING, 40)]),
    build([field(A.RESPONSE_PORT, 4001)]),
    build([field(A.RESPONSE_ADDRESS, at("203.0.113.8:1")), field(A.CHANGE_REQUEST, {})], { classic: true }),
    build([], { method: 2, classic: true }),
    build([field(A.CLASSIC_USERNAME, secret.get(A.CLASSIC_USERNAME))], {
      classic: true,
      signature: { key: SECRET_KEYS.sha1, hash: "sha1" },
    }),
    build([name], { signature: { key: SHORT_KEYS.sha1, hash: "both" } }),
    build([name, ...known], { signature: { key: KEYS.sha1, hash: "sha1" }, fingerprint: true }),
    build([
      field(A.USERHASH, userhash("alice", "example.org")),
      ...known,
      field(A.PASSWORD_ALGORITHMS, offer),
      field(A.PASSWORD_ALGORITHM, offer[0]),
    ], { signature: { key: KEYS.sha256, hash: "sha256" } }),
  ];
}

const POLICIES = [
  [{ allowResponseAddress: true, software: "natkit" }, SECRET_KEYS],
  [{ authentication: { mechanism: "shared-secret" } }, SECRET_KEYS],
  [{ authentication: { mechanism: "short-term", users } }, SHORT_KEYS],
  [LONG_TERM, KEYS],
  [{ redirects: [at("192.0.2.1:3478"), at("[2001:db8::1]:3478")], redirectDomain: "example.org" }, KEYS],
];
const servers = POLICIES.map(([policy, keys]) => ({ responder: responderFor(policy), keys }));
let server = servers[0];

export const targets = [{
  name: "server",
  ...STUN_LAYOUT,
  seeds: requests,
  repair: (bytes, random) => mend(bytes, (server = random.pick(servers)).keys),
  rejected: ["malformed", "unframed"],
  quickInputs: 20_000,
  run(input, random) {
    const protocol = random.pick(["udp", "udp", "tcp", "tls", "dtls"]);
    let outcome = "unframed";
    const take = (frame) => {
      const reply = server.responder.respond(frame, path(protocol), random.oneIn(50) ? 700_000 : 0);
      if (!reply) return outcome = typeof parseMessage(frame) === "string" ? "malformed" : "ignored";
      const answer = wellFormed(reply.bytes, SENT);
      assert.equal(answer.transactionId.toHex(), frame.subarray(4, 20).toHex());
      assert.ok(reply.bytes.length <= frame.length + 200, "it amplifies");
      assert.ok(reply.to.address === CLIENT.address || server === servers[0], "it aims at a third party");
      outcome = `${answer.get(A.ERROR_CODE)?.code ?? answer.class}${answer.integrity ? " signed" : ""}`;
    };
    if (protocol === "udp" || protocol === "dtls") take(input);
    else {
      const framer = new Framer(stunFrameLength, 4096);
      if (chunksOf(input, random).every((chunk) => framer.push(chunk, take))) {
        assert.ok(framer.pending <= 4096);
      }
    }
    return outcome;
  },
}, {
  name: "client",
  ...STUN_LAYOUT,
  seeds: () =>
    servers.flatMap(({ responder }) =>
      requests().flatMap((request) => responder.respond(request, path("tls"), 0)?.bytes ?? [])
    ),
  repair: (bytes, random) => mend(bytes, random.oneIn(4) ? SHORT_KEYS : KEYS),
  rejected: ["malformed"],
  quickInputs: 20_000,
  start() {
    let credentials = new LongTermCredentials("alice", "secret");
    return (input, random) => {
      const message = parseMessage(input);
      if (typeof message === "string") return "malformed";
      if (random.oneIn(4)) {
        credentials = new (random.oneIn(4) ? ShortTermCredentials : LongTermCredentials)("alice", "secret");
      }
      const judgement = credentials.attempt().judge(message);
      if (judgement === "retry") {
        const { fields, signature } = credentials.attempt();
        wellFormed(build(fields, { signature }), [A.NONCE, A.REALM, A.PASSWORD_ALGORITHMS]);
      }
      if (message.class === "error") assert.doesNotMatch(describeError(message), /\p{Cc}/u);
      const redirect = refusal(() =>
        redirectOf(message, [{ protocol: "tls", endpoint: LOCAL }]) ? "redirected" : "stayed"
      );
      return `${judgement} ${readBinding(message) ? "bound" : redirect}`;
    };
  },
}, {
  name: "uri",
  seeds: [
    "stun:example.org",
    "stuns:example.org:5349?transport=udp",
    "turn:192.0.2.1:3478?transport=tcp",
    "turns://[2001:db8::1]:443/",
    "bücher.example:19302",
    "[::1]:1",
  ],
  dictionary: ["stun:", "turns:", "?transport=", "//", "@", "%eth0", "xn--"],
  rejected: ["refused"],
  longest: 400,
  quickInputs: 20_000,
  run: (text) =>
    refusal(() => {
      const uri = parseServerUri(text, /^\s*turn/i.test(text) ? "turn" : "stun");
      assert.match(uri.host, /^[\w.:-]+$/);
      const again = parseServerUri(`turn://${formatServer(uri)}`, "turn");
      assert.deepEqual([again.host, again.address, again.port], [uri.host, uri.address, uri.port]);
    }),
}, {
  name: "server_list",
  seeds: [
    "# mine\nstun.example.org:3478  # near\nstun:192.0.2.1\n",
    '"a.example"; [2001:db8::1]:5, stuns:b.example\n',
  ],
  rejected: ["refused"],
  longest: 600,
  quickInputs: 10_000,
  run: (text) => refusal(() => assert.ok(parseServerFile(text, "/f").length <= 16)),
}];
