// The client against our responder and against scripted servers, in virtual time.
import assert from "node:assert/strict";
import { test } from "node:test";
import { LongTermCredentials } from "../../lib/stun/auth/long_term_client.ts";
import { Nonces } from "../../lib/stun/auth/nonce.ts";
import { ShortTermCredentials } from "../../lib/stun/auth/short_term.ts";
import { longTermKey } from "../../lib/stun/auth/keys.ts";
import { StunClient } from "../../lib/stun/client/client.ts";
import { redirectOf } from "../../lib/stun/client/redirect.ts";
import { defineAttribute, field, FLAG } from "../../lib/stun/wire/attribute.ts";
import * as A from "../../lib/stun/wire/attributes.ts";
import { encodeError, encodeSuccess } from "../../lib/stun/wire/encode.ts";
import { STALE_NONCE, TRY_ALTERNATE, UNAUTHENTICATED } from "../../lib/stun/wire/error_codes.ts";
import { BINDING } from "../../lib/stun/wire/header.ts";
import { at, build, hex, parsed, responderFor, VirtualClock } from "./fixture.ts";

const CLIENT = at("203.0.113.9:40000");
const TARGET = { protocol: "udp", endpoint: at("198.51.100.1:3478"), serverName: "example.org" };
const USERS = new Map([["alice", "wonder land"]]);

/** `answer(request, now)` gives the frames that come back 20 ms later. */
async function connect(answer, { protocol = "udp", ...options } = {}) {
  const clock = new VirtualClock();
  const sent = [];
  const dial = (_, receiver) =>
    Promise.resolve({
      local: CLIENT,
      close() {},
      send(frame) {
        sent.push(Object.assign(parsed(frame), { time: clock.now() }));
        for (const reply of [answer(parsed(frame), clock.now()) ?? []].flat()) {
          clock.after(20, () => receiver.frame(reply));
        }
      },
    });
  const client = await StunClient.connect({ ...TARGET, protocol }, { ...options, dial, clock });
  const wait = (delayMs) => clock.run(new Promise((resolve) => clock.after(delayMs, resolve)));
  return { sent, clock, wait, client, request: () => clock.run(client.request(BINDING)) };
}

function serving(authentication) {
  const responder = responderFor({ authentication });
  return (request, now) =>
    responder.respond(request.bytes, { protocol: "udp", client: CLIENT, local: TARGET.endpoint }, now).bytes;
}
const longTerm = (anonymity = false) =>
  serving({ mechanism: "long-term", users: USERS, realm: "example.org", anonymity });
const alice = (password = "wonder\u00a0land") => ({
  credentials: new LongTermCredentials("alice", password),
});
const codeOf = ({ message }) => message.get(A.ERROR_CODE)?.code;

test("requests are repeated when RFC 8489 and RFC 3489 say, and never over TCP", async () => {
  const cases = [
    [{}, [0, 500, 1500, 3500, 7500, 15500, 31500], 39500],
    [{ classic: true }, [0, 100, 300, 700, 1500, 3100, 4700, 6300, 7900], 9500],
    [{ protocol: "tcp" }, [0], 39500],
    [{ timeoutMs: 2000 }, [0, 500, 1500], 2000],
  ];
  for (const [options, times, end] of cases) {
    const { sent, clock, request } = await connect(() => undefined, options);
    await assert.rejects(request(), { kind: "timeout" });
    assert.deepEqual([
      sent.map(({ time }) => time),
      clock.now(),
      new Set(sent.map(({ bytes }) => bytes.toHex())).size,
    ], [times, end, 1]);
  }
});

test("the timeout follows the round trip, except of a repeated request, and is forgotten after ten minutes", async () => {
  let count = 0;
  const { sent, request, wait } = await connect((message) =>
    [0, 3, 5].includes(count++) ? undefined : encodeSuccess(message, [])
  );
  const times = [(await request()).rttMs, (await request()).rttMs];
  await request();
  await wait(600_001);
  await request();
  assert.deepEqual([times, [0, 3, 5].map((index) => sent[index + 1].time - sent[index].time)], [[
    undefined,
    20,
  ], [500, 200, 500]]);
});

test("only a response with the request's ID and method counts, and other frames go to their handlers", async () => {
  const others = [];
  const answer = (request) => [
    build([], { class: "success" }),
    build([], { class: "success", method: 3, transactionId: request.transactionId }),
    request.bytes,
    hex("40000000"),
    encodeSuccess(request, [field(A.SOFTWARE, "the one")]),
  ];
  const { request } = await connect(answer, {
    onMessage: (message) => others.push(message.class),
    onData: (frame) => others.push(frame.toHex()),
  });
  assert.deepEqual([(await request()).message.get(A.SOFTWARE), others], ["the one", ["request", "40000000"]]);
  const unknown = field(defineAttribute(0x7777, "UNKNOWN", FLAG), true);
  await assert.rejects(
    (await connect((message) => encodeSuccess(message, [unknown]))).request(),
    /requires unknown attributes: 0x7777/,
  );
  await assert.rejects(
    (await connect(({ transactionId }) => build([], { class: "error", transactionId }))).request(),
    { kind: "malformed" },
  );
});

test("long-term credentials: one challenge, SHA-256, USERHASH when offered, and a new nonce when stale", async () => {
  for (const anonymity of [false, true]) {
    const { sent, request, wait } = await connect(longTerm(anonymity), alice());
    const responses = [await request(), await request()];
    await wait(601_000);
    responses.push(await request());
    assert.ok(
      responses.every(({ message, isAuthenticated }) =>
        isAuthenticated && message.class === "success" && message.integrity === "sha256"
      ),
    );
    assert.deepEqual(sent.map((message) => message.integrity), [
      undefined,
      "sha256",
      "sha256",
      "sha256",
      "sha256",
    ]);
    assert.deepEqual([sent[1].has(A.USERHASH), sent[1].has(A.USERNAME)], [anonymity, !anonymity]);
    assert.ok(sent[1].get(A.NONCE).startsWith(anonymity ? "obMatJos2AAAD" : "obMatJos2AAAB"));
  }
  const wrong = await connect(longTerm(), alice("guess"));
  assert.deepEqual([codeOf(await wrong.request()), wrong.sent.length], [401, 2]);
  const endless = await connect(
    (message) => encodeError(message, STALE_NONCE, [field(A.REALM, "r"), field(A.NONCE, "n")]),
    alice(),
  );
  assert.deepEqual([codeOf(await endless.request()), endless.sent.length], [438, 4]);
});

test("an RFC 5389 client is served with MD5 and MESSAGE-INTEGRITY", () => {
  const server = longTerm();
  const nonce = field(A.NONCE, parsed(server(parsed(build()), 0)).get(A.NONCE));
  const signature = { key: longTermKey("alice", "example.org", "wonder land"), hash: "sha1" };
  const ask = (...fields) => parsed(server(parsed(build(fields, { signature })), 0));
  const [name, realm] = [field(A.USERNAME, "alice"), field(A.REALM, "example.org")];
  assert.deepEqual([ask(name, realm, nonce).integrity, ask(name, realm, nonce).verify(signature.key)], [
    "sha1",
    true,
  ]);
  const refused = [
    ask(realm, nonce),
    ask(name, nonce),
    ask(name, realm),
    ask(field(A.USERNAME, "bob"), realm, nonce),
  ];
  assert.deepEqual(refused.map((message) => codeOf({ message })), [400, 400, 400, 401]);
});

test("a challenge that was bid down on the way never leads to a success", async () => {
  const md5Only = [{ algorithm: 1, parameters: hex("") }];
  const tampered = (offer, rewrite = (nonce) => nonce) => (request, now) => {
    const response = parsed(longTerm()(request, now));
    if (!response.has(A.NONCE)) return response.bytes;
    const fields = [
      field(A.REALM, "example.org"),
      field(A.NONCE, rewrite(response.get(A.NONCE))),
      field(A.PASSWORD_ALGORITHMS, offer),
    ];
    return encodeError(request, response.get(A.ERROR_CODE), fields);
  };
  const stripped = await connect(tampered(undefined), alice());
  await assert.rejects(stripped.request(), { kind: "bid-down" });
  assert.equal(stripped.sent.length, 1);
  await assert.rejects(
    (await connect(tampered(md5Only), alice())).request(),
    /answered 400 "Bad Request" without valid message integrity/,
  );
  assert.equal(
    codeOf(
      await (await connect(tampered(undefined, (nonce) => nonce.replace("AAAB", "AAAA")), alice())).request(),
    ),
    438,
  );
  await assert.rejects(
    (await connect(tampered([{ algorithm: 9, parameters: hex("") }]), alice())).request(),
    /no password algorithm/,
  );
});

test("a list of password algorithms too long to send back is taken for none", async () => {
  // The challenge just fits in a message, and a request that echoed it would not.
  const offer = Array(16_364).fill({ algorithm: 2, parameters: hex("") });
  const fields = [field(A.REALM, "r"), field(A.NONCE, "obMatJos2AAAB"), field(A.PASSWORD_ALGORITHMS, offer)];
  const { request, sent } = await connect(
    (message) => encodeError(message, UNAUTHENTICATED, fields),
    alice(),
  );
  await assert.rejects(request(), { kind: "bid-down" });
  assert.equal(sent.length, 1);
});

test("an unsigned answer to a signed request is skipped over UDP, and fatal over TCP", async () => {
  const forgedFirst = (
    request,
    now,
  ) => [...request.integrity ? [encodeSuccess(request, [])] : [], longTerm()(request, now)];
  assert.ok((await (await connect(forgedFirst, alice())).request()).message.has(A.XOR_MAPPED_ADDRESS));
  await assert.rejects((await connect(forgedFirst, { ...alice(), protocol: "tcp" })).request(), {
    kind: "integrity",
  });
});

test("short-term credentials: both hashes at first, then the one that the server chose", async () => {
  const server = serving({ mechanism: "short-term", users: USERS });
  const { sent, request } = await connect(server, {
    credentials: new ShortTermCredentials("alice", "wonder land"),
  });
  assert.ok((await request()).isAuthenticated && (await request()).isAuthenticated);
  assert.deepEqual(sent.map(({ types }) => types), [[6, 8, 0x1c], [6, 0x1c]]);
  await assert.rejects(
    (await connect(server, { credentials: new ShortTermCredentials("alice", "guess") })).request(),
    /answered 401/,
  );
  assert.equal(codeOf(await (await connect(server)).request()), 400);
});

test("a nonce holds for one client, one secret and one lifetime", () => {
  const nonces = new Nonces(hex("01"), 1, 60_000);
  const nonce = nonces.issue(CLIENT, 1000);
  assert.ok(nonces.isValid(nonce, CLIENT, 60_999));
  assert.ok(!nonces.isValid(nonce, CLIENT, 61_000) && !nonces.isValid(nonce, { ...CLIENT, port: 1 }, 0));
  assert.ok(
    !new Nonces(hex("02"), 1, 60_000).isValid(nonce, CLIENT, 0) && !nonces.isValid(`${nonce}x`, CLIENT, 0),
  );
  for (let index = 0; index < nonce.length; index++) {
    assert.ok(!nonces.isValid(`${nonce.slice(0, index)}~${nonce.slice(index + 1)}`, CLIENT, 0));
  }
});

test("a redirection prefers the same family, takes ALTERNATE-DOMAIN, and is refused in a loop or to this host", () => {
  const response = (servers, domain, status = TRY_ALTERNATE) =>
    parsed(
      encodeError(parsed(build()), status, [
        ...servers.map((text) => field(A.ALTERNATE_SERVER, at(text))),
        field(A.ALTERNATE_DOMAIN, domain),
      ]),
    );
  const next = { ...TARGET, endpoint: at("192.0.2.1:1") };
  assert.deepEqual(redirectOf(response(["[2001:db8::1]:1", "192.0.2.1:1"]), [TARGET]), next);
  const secure = { ...TARGET, protocol: "tls" };
  assert.deepEqual(
    [secure, TARGET].map((from) => redirectOf(response(["192.0.2.1:1"], "other.example"), [from]).serverName),
    ["other.example", "example.org"],
  );
  assert.equal(redirectOf(response(["192.0.2.1:1"], undefined, UNAUTHENTICATED), [TARGET]), undefined);
  assert.throws(() => redirectOf(response(["198.51.100.1:3478"]), [TARGET, next]), /in a loop/);
  for (
    const bad of [
      response([]),
      response(["127.0.0.1:22"]),
      response(["[::ffff:127.0.0.1]:22"]),
      response(["192.0.2.1:1"], "a b"),
    ]
  ) {
    assert.throws(() => redirectOf(bad, [secure]), { kind: "redirect" });
  }
});

test("a challenge with an unknown required attribute is not answered", async () => {
  const fields = [field(A.REALM, "r"), field(A.NONCE, "n"), field(defineAttribute(0x7777, "", FLAG), true)];
  const { sent, request } = await connect(
    (message) => encodeError(message, UNAUTHENTICATED, fields),
    alice(),
  );
  await assert.rejects(request(), { kind: "malformed" });
  assert.equal(sent.length, 1);
});

test("a realm's trailing nulls are sent back, and left out of the key", async () => {
  const challenge = [field(A.REALM, "realm\0\0\0"), field(A.NONCE, "n")];
  const { sent, request } = await connect(
    (message) => encodeError(message, UNAUTHENTICATED, challenge),
    { credentials: new LongTermCredentials("user", "pass") },
  );
  await request();
  assert.equal(sent[1].get(A.REALM), "realm\0\0\0");
  // The example of RFC 8489 section 9.2.2.
  assert.ok(sent[1].verify(hex("8493fbc53ba582fb4c044c456bdc40eb")));
});
