// Switches that change what the server answers.
import assert from "node:assert/strict";
import { test } from "node:test";
import { field } from "../../lib/stun/wire/attribute.ts";
import { FINGERPRINT, UNKNOWN_ATTRIBUTES } from "../../lib/stun/wire/attributes.ts";
import { BINDING } from "../../lib/stun/wire/header.ts";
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
