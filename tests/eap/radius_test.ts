import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { RadiusClient } from "../../lib/eap/radius/client.ts";
import {
  ATTRIBUTE,
  encodeRadius,
  joinEap,
  RADIUS_CODE,
  splitEap,
  valuesOf,
} from "../../lib/eap/radius/packet.ts";
import { createPassThrough } from "../../lib/eap/radius/pass_through.ts";
import { bindUdp } from "../../lib/os/dgram.ts";
import { eventually } from "../support/child.ts";
import { hex, LOOPBACK, scriptedRadius, signReply, toHex } from "./support.ts";

const secret = "secret";
const PATIENT = [60_000];
const MSK = new Uint8Array(64).fill(7);
const never = () => new AbortController().signal;
const text = (type, value) => ({ type, value: Buffer.from(value) });

async function openClient({ server }, waits) {
  const client = await RadiusClient.open({ server, secret, waits });
  return Object.assign(client, { [Symbol.dispose]: () => client.close() });
}

test("the client drops and counts every reply but the authentic one", async () => {
  const elsewhere = await bindUdp({ address: LOOPBACK, port: 0 });
  using _closing = { [Symbol.dispose]: () => elsewhere.close() };
  using radius = await scriptedRadius((request, from) => {
    const unsigned = encodeRadius({ ...request, code: RADIUS_CODE.accept, attributes: [] });
    unsigned.set(createHash("md5").update(unsigned).update(secret).digest(), 4);
    elsewhere.send(signReply(request, RADIUS_CODE.accept, [], secret), from.port, from.address);
    return [
      hex("0200"),
      signReply(request, 5, [], secret),
      unsigned,
      signReply(request, RADIUS_CODE.accept, [], "another"),
      signReply({ ...request, identifier: request.identifier ^ 1 }, RADIUS_CODE.accept, [], secret),
      signReply(request, RADIUS_CODE.reject, [], secret),
    ];
  });
  using client = await openClient(radius, PATIENT);
  assert.equal((await client.request([], never())).kind, "reject");
  await eventually(() => {
    const counts = client.counters();
    return [counts.radiusDroppedMalformed, counts.radiusDroppedUnauthentic, counts.radiusDroppedUnexpected]
      .every((count) => count === 2);
  });
});

test("a request is repeated unchanged, and then given up", async () => {
  const seen = [];
  using radius = await scriptedRadius((request) => {
    seen.push(toHex(encodeRadius(request)));
    return seen.length === 3 ? [signReply(request, RADIUS_CODE.challenge, [], secret)] : [];
  });
  using client = await openClient(radius, [1, 1, ...PATIENT]);
  assert.equal((await client.request([], never())).kind, "challenge");
  assert.deepEqual([seen.length, new Set(seen).size, client.counters().radiusRetransmissions], [3, 1, 2]);
  using hasty = await openClient(radius, [1, 1]);
  assert.match(
    (await hasty.request([], never())).reason,
    /no valid reply from .* 127.0.0.1:\d+: check the secret/,
  );
  assert.equal(hasty.counters().radiusTimeouts, 1);
});

test("outstanding requests are capped, and closing a conversation frees its place", async () => {
  using radius = await scriptedRadius(() => []);
  using client = await openClient(radius, PATIENT);
  const begin = () => {
    const authenticator = createPassThrough({ client, largestPacket: 1000 });
    return {
      authenticator,
      step: authenticator.receive(Uint8Array.of(2, authenticator.start()[1], 0, 5, 1)),
    };
  };
  const waiting = Array.from({ length: 256 }, begin);
  assert.match((await begin().step).reason, /256 requests already await/);
  waiting[9].authenticator.close();
  assert.match((await waiting[9].step).reason, /abandoned/);
  waiting.push(begin());
  assert.deepEqual([client.counters().radiusRequests, client.counters().radiusBusy], [257, 1]);
  client.close();
  for (const { step } of waiting) assert.equal((await step).kind, "discard");
});

/** Starts a pass-through whose peer claims to be alice, and whose server gives these outcomes in turn. */
async function claimAlice(...outcomes) {
  const requests = [];
  const client = { request: (attributes) => Promise.resolve(outcomes[requests.push(attributes) - 1]) };
  const authenticator = createPassThrough({ client, largestPacket: 1000, callingStation: "192.0.2.1" });
  const step = await authenticator.receive(
    Uint8Array.of(2, authenticator.start()[1], 0, 10, 1, ...Buffer.from("alice")),
  );
  return { authenticator, requests, step };
}

test("the server never hears the outer identity, and gets its State back", async () => {
  const { authenticator, requests, step } = await claimAlice(
    { kind: "challenge", attributes: [...splitEap(hex("0109 0006 15 20")), text(ATTRIBUTE.state, "s")] },
    { kind: "reject", attributes: splitEap(hex("0309 0004")) },
  );
  assert.equal(toHex(step.packet), "010900061520");
  const last = await authenticator.receive(hex("0209 0006 03 19"));
  assert.deepEqual([last.kind, toHex(last.packet)], ["failure", "04090004"]);
  assert.equal(joinEap(requests[0]).subarray(5).toString(), "anonymous");
  const sent = (name) => requests.map((attributes) => valuesOf(attributes, ATTRIBUTE[name]).join());
  assert.deepEqual(sent("userName"), ["anonymous", "anonymous"]);
  assert.deepEqual(sent("state"), ["", "s"]);
  assert.deepEqual(sent("callingStationId"), ["192.0.2.1", "192.0.2.1"]);
  assert.equal(toHex(valuesOf(requests[0], ATTRIBUTE.framedMtu)[0]), "000003de");
});

test("the user is the one whom Access-Accept names, and there must be one", async () => {
  const [name, chargeable] = [ATTRIBUTE.userName, ATTRIBUTE.chargeableUserIdentity];
  for (
    const [attributes, user] of [
      [[text(chargeable, "c1"), text(name, "bob")], "bob"],
      [[text(name, "anonymous"), text(name, "bob")], "bob"],
      [[text(name, "anonymous"), text(chargeable, "c1")], "c1"],
      [[text(chargeable, [0xff, 1])], "0xff01"],
      [[text(name, "Anonymous@example.org"), text(chargeable, "\0")], undefined],
      [[], undefined],
    ]
  ) {
    const { step } = await claimAlice({ kind: "accept", attributes, msk: MSK });
    assert.equal(step.user, user);
    if (user === undefined) assert.match(step.reason, /named no user/);
  }
});

test("a reply that cannot be used fails with its cause", async () => {
  const long = Uint8Array.of(1, 1, 3, 0xe9, ...new Uint8Array(997));
  for (
    const [outcome, reason] of [
      [{ kind: "accept", attributes: [text(ATTRIBUTE.userName, "bob")] }, /no MS-MPPE keys/],
      [{ kind: "challenge", attributes: splitEap(hex("0309 0004")) }, /no EAP-Request/],
      [{ kind: "challenge", attributes: splitEap(long) }, /1001 bytes of EAP where 1000 fit/],
    ]
  ) assert.match((await claimAlice(outcome)).step.reason, reason);
});
