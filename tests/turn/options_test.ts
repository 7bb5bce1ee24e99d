// Switches that change what the server answers.
import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint } from "../../lib/ip/endpoint.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import {
  ALTERNATE_SERVER,
  FINGERPRINT,
  SOFTWARE,
  UNKNOWN_ATTRIBUTES,
} from "../../lib/stun/wire/attributes.ts";
import { BINDING } from "../../lib/stun/wire/header.ts";
import { restPassword } from "../../lib/turn/server/users.ts";
import * as wire from "../../lib/turn/wire.ts";
import { build } from "../stun/fixture.ts";
import { allocated, codeOf, PEER, World } from "./simulation.ts";

const IPV6 = { from: "[2001:db8:9::9]:1" };

test("fingerprint is added to responses and indications that did not ask for it", async () => {
  for (const fingerprint of [true, false]) {
    const client = await allocated(new World({ fingerprint }));
    await client.permit(PEER);
    assert.deepEqual([await client.refresh(600), client.hears(PEER)].map((one) => one.has(FINGERPRINT)), [
      fingerprint,
      fingerprint,
    ]);
  }
});

test("keep-address-family gives an IPv6 client an IPv6 relay", async () => {
  assert.match((await allocated(new World(), IPV6)).relayed[0], /^203/);
  assert.match((await allocated(new World({ keepAddressFamily: true }), IPV6)).relayed[0], /^\[2001/);
});

test("secure-stun, no-stun and stun-only decide who gets a Binding and a relay", async () => {
  const outcomes = async (flags) => {
    const client = new World(flags).client();
    return [await client.exchange(build()), await client.request(BINDING), await client.allocate()].map(
      codeOf,
    );
  };
  assert.deepEqual(await outcomes({}), ["success", "success", "success"]);
  assert.deepEqual(await outcomes({ secureStun: true }), [401, "success", "success"]);
  assert.deepEqual(await outcomes({ noStun: true }), [undefined, undefined, "success"]);
  assert.deepEqual(await outcomes({ stunOnly: true }), ["success", "success", 403]);
});

test("DONT-FRAGMENT is refused where datagrams would change family", async () => {
  const world = new World();
  const ask = (options, ...fields) =>
    world.client(options).allocate(field(wire.DONT_FRAGMENT, true), ...fields);
  assert.deepEqual((await ask(IPV6)).get(UNKNOWN_ATTRIBUTES), [wire.DONT_FRAGMENT.type]);
  assert.equal(codeOf(await ask({}, field(wire.REQUESTED_ADDRESS_FAMILY, 2))), 420);
  assert.equal(codeOf(await ask({ ...IPV6, protocol: "tcp" })), "success");
});

test("permission-lifetime and channel-lifetime replace the RFC's times", async () => {
  const world = new World({ permissionLifetime: 10, channelLifetime: 20 });
  const client = await allocated(world);
  await client.bind(0x4000, PEER);
  world.pass(9);
  assert.ok(client.send(0x4000));
  world.pass(1);
  assert.equal(client.send(PEER), undefined);
  world.pass(9);
  await client.permit(PEER);
  assert.ok(client.send(0x4000));
  world.pass(1);
  assert.deepEqual([client.send(0x4000), client.send(PEER)?.to], [undefined, PEER]);
});

test("tls-alternate-server redirects only clients over TLS and DTLS", async () => {
  const world = new World({ tlsAlternateServer: "192.0.2.2" });
  const sentTo = async (protocol) => (await world.client({ protocol }).allocate()).getAll(ALTERNATE_SERVER);
  assert.deepEqual(
    (await Promise.all(["udp", "tcp", "tls", "dtls"].map(sentTo))).map((all) => all.map(formatEndpoint)),
    [[], [], ["192.0.2.2:5349"], ["192.0.2.2:5349"]],
  );
});

test("rest-api-separator splits a REST name", async () => {
  const world = new World({ staticAuthSecret: "s", restApiSeparator: "+" });
  const ask = async (name) =>
    codeOf(await world.client({ name, password: restPassword("s", name) }).allocate());
  assert.deepEqual([await ask("1900000000+carol"), await ask("1900000000:carol")], ["success", 401]);
});

test("no-multicast-peers beats the allow list, and no-software-attribute hides the name", async () => {
  for (const isOn of [false, true]) {
    const world = new World({
      allowedPeerIp: "224.0.0.0/4",
      noMulticastPeers: isOn,
      noSoftwareAttribute: isOn,
    });
    const client = world.client();
    assert.equal((await client.allocate()).has(SOFTWARE), !isOn);
    assert.equal(await client.permit("224.0.0.1:1"), isOn ? 403 : "success");
  }
});

test("lt-cred-mech insists on users even where none are needed", () => {
  new World({ user: [], stunOnly: true });
  assert.throws(() => new World({ user: [], stunOnly: true, ltCredMech: true }), /nobody has credentials/);
});
