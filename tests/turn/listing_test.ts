import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint } from "../../lib/ip/endpoint.ts";
import { answerListing, Pace } from "../../lib/service/listing.ts";
import { turnTables } from "../../lib/turn/driver/tables.ts";
import { PEER, World } from "./simulation.ts";

test("every allocation is listed once, counting down, and summed by user", async () => {
  const world = new World();
  const list = (table, filter) =>
    answerListing(turnTables([world.server]), { table, filter, limit: 1000 }, new Pace());
  const clients = Array.from(
    { length: 150 },
    (_, index) => world.client({ from: `192.0.2.${index + 1}:5000`, name: index < 50 ? "alice" : "bob" }),
  );
  await Promise.all(clients.map((client) => client.allocate()));
  await clients[0].bind(0x4000, PEER);
  await clients[0].exchange(Uint8Array.of(0x40, 0, 0, 4, 1, 2, 3, 4));
  world.pass(100);

  assert.deepEqual(
    (await list("allocations")).rows.map(({ client }) => client).sort(),
    clients.map(({ client }) => formatEndpoint(client)).sort(),
  );
  const { rows: [{ id: _, ...row }], matched } = await list("allocations", clients[0].relayed[0]);
  assert.deepEqual([matched, row], [1, {
    user: "alice",
    transport: "udp",
    client: "192.0.2.1:5000",
    relayed: clients[0].relayed,
    secondsLeft: 500,
    permissions: 1,
    channels: 1,
    bytesToPeers: 4,
    bytesToClient: 0,
  }]);
  assert.deepEqual((await list("users")).rows, [
    { user: "bob", allocations: 100, bytesToPeers: 0, bytesToClient: 0 },
    { user: "alice", allocations: 50, bytesToPeers: 4, bytesToClient: 0 },
  ]);
});
