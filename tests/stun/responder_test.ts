import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { defineAttribute, field, opaque } from "../../lib/stun/wire/attribute.ts";
import * as A from "../../lib/stun/wire/attributes.ts";
import { SHARED_SECRET } from "../../lib/stun/wire/header.ts";
import { forAll } from "../support/property.ts";
import { at, build, hex, parsed, responderFor } from "./fixture.ts";

const [CLIENT, PRIMARY, OTHER] = ["203.0.113.9:40000", "198.51.100.1:3478", "198.51.100.2:3479"].map(at);
const PLAIN = [{ primary: PRIMARY }];
const raw = (type, bytes = hex("00000000")) => field(defineAttribute(type, "RAW", opaque()), bytes);
const change = (address, port) => field(A.CHANGE_REQUEST, { address, port });

function ask(responder, request, { now = 0, ...path } = {}) {
  const reply = responder.respond(request, { protocol: "udp", client: CLIENT, local: PRIMARY, ...path }, now);
  const message = reply && parsed(reply.bytes);
  return reply && { ...reply, message, code: message.get(A.ERROR_CODE)?.code };
}

test("a plain answer is 32 bytes, with a FINGERPRINT only if the request had one", () => {
  const responder = responderFor({}, PLAIN);
  const request = build([field(A.SOFTWARE, "client"), raw(0x8777)]);
  const { bytes, message, from, to } = ask(responder, request);
  assert.deepEqual([bytes.length, message.get(A.XOR_MAPPED_ADDRESS), from, to], [
    32,
    CLIENT,
    PRIMARY,
    CLIENT,
  ]);
  assert.deepEqual(message.transactionId, parsed(request).transactionId);
  assert.deepEqual(ask(responder, build([], { fingerprint: true })).message.types, [0x20, 0x8028]);
});

test("RFC 5780 table 1, from each of the four addresses and in both dialects", () => {
  const responder = responderFor();
  const corner = (address, port) => ({
    address: (address ? OTHER : PRIMARY).address,
    port: (port ? OTHER : PRIMARY).port,
  });
  forAll(...Array(5).fill(fc.boolean()), (onAddress, onPort, address, port, classic) => {
    const { message, from } = ask(responder, build([change(address, port)], { classic }), {
      local: corner(onAddress, onPort),
    });
    const [origin, other] = classic
      ? [A.SOURCE_ADDRESS, A.CHANGED_ADDRESS]
      : [A.RESPONSE_ORIGIN, A.OTHER_ADDRESS];
    assert.deepEqual(from, corner(onAddress !== address, onPort !== port));
    assert.deepEqual([A.MAPPED_ADDRESS, origin, other].map((attribute) => message.get(attribute)), [
      CLIENT,
      from,
      corner(!onAddress, !onPort),
    ]);
    assert.equal(message.has(A.XOR_MAPPED_ADDRESS), !classic);
  });
});

test("responses, indications, other methods and junk get no answer, and are counted", () => {
  const responder = responderFor();
  const silent = [
    build([], { class: "success" }),
    build([], { class: "error", classic: true }),
    build([], { class: "indication" }),
    build([], { method: 3 }),
    hex("00"),
  ];
  for (const bytes of silent) assert.equal(ask(responder, bytes), undefined);
  for (const client of [{ ...CLIENT, port: 0 }, at("224.0.0.1:5")]) {
    assert.equal(ask(responder, build(), { client }), undefined);
  }
  const counted = Object.entries(responder.counters()).filter(([, value]) => value > 0);
  assert.deepEqual(Object.fromEntries(counted), {
    dropResponse: 2,
    indications: 1,
    dropUnknownMethod: 1,
    dropMalformed: 1,
    dropBadAddress: 2,
  });
});

test("what it cannot do is refused from and to the addresses of the request", () => {
  const refusals = [
    [responderFor(), [raw(0x24), raw(0x24), raw(0x25)], 420, [0x24, 0x25]],
    [responderFor({}, PLAIN), [change(false, true)], 420, [3]],
    [responderFor(), [field(A.RESPONSE_ADDRESS, at("192.0.2.1:53")), change(true, true)], 420, [2]],
    [responderFor(), [field(A.RESPONSE_PORT, 5), field(A.PADDING, 4)], 400],
    [responderFor(), [field(A.RESPONSE_PORT, 0)], 400],
    [responderFor(), [raw(3, hex("06"))], 400],
    ...["127.0.0.1:53", "255.255.255.255:53", "[2001:db8::1]:53"].map((
      to,
    ) => [responderFor({ allowResponseAddress: true }), [field(A.RESPONSE_ADDRESS, at(to))], 400]),
  ];
  for (const [responder, fields, expected, unknown] of refusals) {
    const { code, message, from, to } = ask(responder, build(fields));
    assert.deepEqual([code, message.get(A.UNKNOWN_ATTRIBUTES), from, to], [
      expected,
      unknown,
      PRIMARY,
      CLIENT,
    ]);
  }
  assert.equal(ask(responderFor(), build([change(true, false)]), { protocol: "tcp" }).code, 400);
  assert.equal(
    ask(responderFor({}, PLAIN), build([change(false, false)], { classic: true })).code,
    undefined,
  );
});

test("RESPONSE-PORT, PADDING, RESPONSE-ADDRESS when allowed, and external addresses", () => {
  assert.deepEqual(ask(responderFor({}, PLAIN), build([field(A.RESPONSE_PORT, 5)])).to, {
    ...CLIENT,
    port: 5,
  });
  assert.equal(ask(responderFor(), build([field(A.PADDING, 1500)])).message.get(A.PADDING), 1500);
  assert.ok(ask(responderFor(), build([field(A.PADDING, 65500)])).bytes.length < 65507);
  const third = at("192.0.2.1:53");
  const reflected = ask(
    responderFor({ allowResponseAddress: true }),
    build([field(A.RESPONSE_ADDRESS, third)], { classic: true }),
  );
  assert.deepEqual([reflected.to, reflected.message.get(A.REFLECTED_FROM)], [third, CLIENT]);
  const { message } = ask(
    responderFor({ externalAddresses: new Map([[OTHER.address, third.address]]) }),
    build(),
  );
  assert.deepEqual([message.get(A.RESPONSE_ORIGIN), message.get(A.OTHER_ADDRESS)], [
    PRIMARY,
    at("192.0.2.1:3479"),
  ]);
});

test("RFC 3489 shared secrets: only over TLS, for ten minutes, with an error for each fault", () => {
  const responder = responderFor({
    authentication: { mechanism: "shared-secret" },
    allowResponseAddress: true,
  });
  const fetch = (protocol, from = responder) =>
    ask(from, build([], { method: SHARED_SECRET, classic: true }), { protocol, client: at("192.0.2.7:7") });
  assert.deepEqual([fetch("udp").code, fetch("tcp").code], [433, 433]);
  assert.equal(
    fetch("tls", responderFor({ authentication: { mechanism: "short-term", users: new Map() } })).code,
    600,
  );
  const { message } = fetch("tls");
  const [username, key] = [message.get(A.CLASSIC_USERNAME), message.get(A.PASSWORD)];
  assert.deepEqual([username.length % 4, key.length % 4, key.length >= 16], [0, 0, true]);
  assert.notDeepEqual(fetch("tls").message.get(A.CLASSIC_USERNAME), username);

  const bind = (name, key, now = 0) =>
    ask(
      responder,
      build([field(A.RESPONSE_ADDRESS, CLIENT), field(A.CLASSIC_USERNAME, name)], {
        classic: true,
        signature: key && { key, hash: "sha1" },
      }),
      { now },
    );
  const answer = bind(username, key, 600_000).message;
  assert.deepEqual([answer.verify(key), answer.get(A.REFLECTED_FROM)], [true, at("192.0.2.7:7")]);
  const faults = [
    bind(username),
    bind(undefined, key),
    bind(username, key, 600_001),
    bind(username.with(0, 57), key),
    bind(username, hex("00")),
  ];
  assert.deepEqual(faults.map(({ code }) => code), [401, 432, 430, 430, 431]);
  const fields = [field(A.CLASSIC_USERNAME, username), field(A.RESPONSE_PORT, 0)];
  const refused = ask(responder, build(fields, { classic: true, signature: { key, hash: "sha1" } }));
  assert.deepEqual([refused.code, refused.message.integrity], [400, undefined]);
});

test("nulls that end a username are no part of the long-term key (RFC 8489 section 9.2.2)", () => {
  const authentication = { mechanism: "long-term", users: new Map([["user", "pass"]]), realm: "realm" };
  const responder = responderFor({ authentication });
  const nonce = ask(responder, build()).message.get(A.NONCE);
  const signature = { key: hash("md5", "user:realm:pass", "buffer"), hash: "sha1" };
  const codeFor = (name) =>
    ask(
      responder,
      build([field(A.USERNAME, name), field(A.REALM, "realm"), field(A.NONCE, nonce)], { signature }),
    ).code;
  assert.deepEqual(["user", "user\0\0", "\0user", "\0"].map(codeFor), [undefined, undefined, 401, 401]);
});

test("no request makes it throw, or answer with much more than it was sent", () => {
  const users = new Map([["a", "b"]]);
  const mechanisms = [{ mechanism: "none" }, { mechanism: "short-term", users }, {
    mechanism: "long-term",
    users,
    realm: "r",
    anonymity: true,
  }];
  const responders = mechanisms.map((authentication) =>
    responderFor({ authentication, allowResponseAddress: true })
  );
  const types = Object.values(A).flatMap(({ type }) => type ?? []);
  const value = fc.constantFrom(0, 2, 4, 8, 20, 32, 33).chain((length) =>
    fc.uint8Array({ minLength: length, maxLength: length, max: 2 })
  );
  forAll(
    fc.array(fc.tuple(fc.constantFrom(...types), value)),
    fc.boolean(),
    fc.constantFrom(1, 2),
    (fields, classic, method) => {
      const request = build(fields.map(([type, bytes]) => raw(type, bytes)), { classic, method });
      for (const responder of responders) {
        assert.ok(
          (ask(responder, request)?.bytes.length ?? 0) <= request.length + 84,
        );
      }
    },
  );
});
