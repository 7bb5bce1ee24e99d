// What others do must not cost a client its allocation, or open this host to it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { tryParseAddress } from "../../lib/ip/endpoint.ts";
import { withHomes } from "../../lib/turn/server/relay_ports.ts";
import { Method } from "../../lib/turn/wire.ts";
import { build } from "../stun/fixture.ts";
import { allocated, codeOf, PEER, World } from "./simulation.ts";

test("a flood from its own address does not keep a client from its next nonce", async () => {
  const world = new World({ staleNonce: 10 });
  const [client, flooder] = [await allocated(world), world.client()];
  world.pass(20);
  for (let count = 0; count < 300; count++) {
    world.server.receive(flooder, build([], { method: Method.allocate }), 0);
  }
  assert.ok(world.counters.challengesSuppressed > 0);
  assert.equal(codeOf(await client.refresh(600)), "success");
});

test("requests that wait for Redis do not crowd out a refresh", async () => {
  const world = new World({ redisUserdb: "ip=127.0.0.1" });
  const client = await allocated(world);
  const stranger = world.client({ name: "mallory" });
  await stranger.allocate();
  world.hub.findKey = () => new Promise(() => {});
  for (let count = 0; count < 1025; count++) {
    world.server.receive({ ...stranger, changed() {} }, stranger.lastFrame, 0);
  }
  assert.deepEqual([world.server.waiting, world.counters.refusedBusy], [1024, 1]);
  assert.equal(codeOf(await client.refresh(600)), "success");
});

test("a peer's address that becomes a relay address is open only on its relay ports", async () => {
  const world = new World();
  const client = await allocated(world);
  await client.permit(PEER);
  assert.ok(client.send(PEER));
  const address = tryParseAddress(PEER.split(":")[0]);
  world.ports.update(withHomes(world.relays, [...world.relays.homes, { local: address, external: address }]));
  world.reload({});
  assert.deepEqual([client.send(PEER), world.counters.dropOwnService], [undefined, 1]);
});
