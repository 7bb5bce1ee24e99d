import assert from "node:assert/strict";
import { existsSync, statSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { listMappings, tableDetails } from "../../lib/igd/listing.ts";
import { IgdStore } from "../../lib/igd/store.ts";
import { encodeResponse } from "../../lib/pcp/wire/message.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { scratch } from "../support/cli.ts";
import { ALICE, BOB, PUBLIC, Simulation, WAN } from "./fixture.ts";

const [HOUR, WEEK] = [3600, 604_800];

test("IGD:1's endless lease is renewed for good, and IGD:2's ends after a week (section 5.9)", async () => {
  const igd = new Simulation();
  await igd.add(8001, {}, { version: 1 });
  await igd.add(8002);
  assert.deepEqual(igd.server.requests.map(({ lifetime }) => lifetime), [4294967295, WEEK]);
  for (let hours = 1; hours <= 200; hours++) {
    await igd.pass(HOUR);
    assert.deepEqual(igd.carried, hours * HOUR < WEEK ? [8001, 8002] : [8001]);
  }
  assert.deepEqual([(await igd.entry(8001)).NewLeaseDuration, await igd.entry(8002)], ["0", 714]);
  assert.deepEqual([igd.counts.mappingsExpired, igd.counts.mappingsLost, igd.stored.size], [1, undefined, 1]);
});

test("a renewal asks for what is left, and a lease ends on time even if the server is gone", async () => {
  const igd = new Simulation({ hasNat: true });
  await igd.add(8080, { LeaseDuration: 1000 });
  await igd.pass(999);
  assert.ok(igd.server.requests.length > 2);
  assert.ok(igd.server.live(igd.time)[0].until <= 1_001_000);
  igd.server.trouble = "silence";
  await igd.pass(1);
  const sent = igd.server.requests.length;
  await igd.pass(HOUR);
  assert.deepEqual([igd.table.list(), igd.nat.forwards, igd.server.requests.length], [[], [], sent]);
});

test("a mapping that the server drops is listed as disabled until it is back", async () => {
  for (const trouble of ["silence", RESULT.NO_RESOURCES]) {
    const igd = new Simulation();
    await igd.add(8080);
    igd.server.trouble = trouble;
    await igd.pass(HOUR + 1);
    assert.deepEqual([(await igd.entry(8080)).NewEnabled, igd.counts.mappingsLost], ["0", 1]);
    Object.assign(igd.server, { trouble: undefined, address: PUBLIC + 1, startedAt: igd.time });
    await igd.pass(60);
    assert.deepEqual([(await igd.entry(8080)).NewEnabled, igd.carried], ["1", [8080]]);
    assert.equal((await igd.call("GetExternalIPAddress")).NewExternalIPAddress, "192.0.2.2");
  }
});

test("a mapping that the server moves to another port is deleted and asked for again", async () => {
  const igd = new Simulation();
  await igd.add(8080);
  igd.server.live(0)[0].port = 9999;
  const moved = {
    ...igd.server.requests[0],
    result: 0,
    epoch: 0,
    externalAddress: PUBLIC,
    externalPort: 9999,
    options: [{ type: "THIRD_PARTY", address: ALICE }],
  };
  igd.client.machine.receive(encodeResponse(moved), 0);
  assert.equal(igd.table.addressOf(igd.table.list()[0]), undefined);
  await igd.pass(10);
  assert.deepEqual([igd.carried, (await igd.entry(8080)).NewEnabled], [[8080], "1"]);
});

test("a delete or a second add that gets no answer leaves the mapping renewed", async () => {
  for (const action of ["delete", "add"]) {
    const igd = new Simulation();
    await igd.add(8080);
    igd.server.trouble = "silence";
    assert.equal(await igd[action](8080), 501);
    igd.server.trouble = undefined;
    await igd.pass(5 * HOUR);
    assert.deepEqual([igd.carried, (await igd.entry(8080)).NewEnabled], [[8080], "1"]);
  }
});

test("nothing stays at the server when its answer is lost, or the table cannot be stored", async () => {
  const igd = new Simulation({ hasNat: true });
  igd.server.trouble = "lost answers";
  assert.deepEqual([await igd.add(8080), igd.carried], [501, []]);
  igd.server.trouble = undefined;
  igd.store.put = () => assert.fail("the disk is full");
  assert.deepEqual([await igd.add(8080), igd.carried, igd.nat.forwards], [501, [], []]);
  assert.match(igd.warnings[1], /the disk is full/);
});

test("a restart takes up the same mappings, and deletes those that ran out or lost their host", async () => {
  const first = new Simulation();
  await first.add(8001);
  await first.add(8002);
  await first.add(8003, {}, { host: BOB });
  first.stored.get("tcp 8002").expires = -1;
  const igd = new Simulation({ server: first.server, stored: first.stored });
  igd.isInside = (host) => host === ALICE;
  await igd.pass(1);
  assert.deepEqual([igd.carried, [...igd.stored.keys()]], [[8001], ["tcp 8001"]]);
  assert.equal((await igd.entry(8001)).NewEnabled, "1");

  const withNat = new Simulation({ hasNat: true, stored: igd.stored });
  assert.equal(withNat.server.live(0)[0].internalPort, withNat.nat.forwards[0].external.port);
  assert.ok(withNat.stored.get("tcp 8001").natPort >= 61000);
});

test("a new address of the gateway has every mapping made again (section 5.10)", async () => {
  const igd = new Simulation({ hasNat: true });
  await igd.add(8080);
  igd.upstream.use(undefined);
  assert.deepEqual([(await igd.entry(8080)).NewEnabled, await igd.add(8081)], ["0", 501]);
  igd.moveTo(WAN + 1);
  await igd.pass(HOUR + 60);
  assert.deepEqual(igd.server.live(igd.time).map(({ host, port }) => [host, port]), [[WAN + 1, 8080]]);
});

test("the operator's list has every host's mappings", async () => {
  const igd = new Simulation();
  await igd.add(8001, { PortMappingDescription: "a\u009b2J\n" }, { version: 1 });
  await igd.add(8002, { RemoteHost: "peer.example", LeaseDuration: 60 }, { host: BOB });
  igd.server.trouble = "silence";
  assert.deepEqual(tableDetails(igd.table), {
    externalAddress: "192.0.2.1",
    mappings: 2,
    mappingsDown: 0,
    mappedHosts: 2,
  });
  const row = (internal, external, rest) => ({
    kind: "UPnP",
    protocol: "tcp",
    internal,
    external,
    portCount: 1,
    user: null,
    ...rest,
  });
  assert.deepEqual(listMappings(igd.table), [
    row("192.168.1.10:8001", "192.0.2.1:8001", {
      remotes: [],
      secondsLeft: null,
      description: "a\u009b2J\n",
    }),
    row("192.168.1.11:8002", "192.0.2.1:8002", {
      remotes: ["peer.example"],
      secondsLeft: 60,
      description: "",
    }),
  ]);
  await igd.pass(HOUR);
  assert.deepEqual([tableDetails(igd.table).mappingsDown, listMappings(igd.table)[0].external], [
    1,
    "0.0.0.0:8001",
  ]);
});

test("the store keeps the identity and the mappings, privately, and sets a senseless file aside", () => {
  using files = scratch();
  const open = (time, boot = "first", unix = 0) =>
    new IgdStore("igd.db", () => time, { boot, unixNow: () => unix, directory: files.path });
  const endless = {
    protocol: "udp",
    externalPort: 1,
    host: ALICE,
    internalPort: 2,
    natPort: undefined,
    remoteHost: "",
    remoteAddress: undefined,
    description: "'); é\n",
    expires: Infinity,
  };
  const timed = {
    ...endless,
    externalPort: 3,
    host: BOB,
    natPort: 61000,
    remoteAddress: PUBLIC,
    expires: 3_605_000,
  };
  const first = open(5000);
  for (const mapping of [endless, timed, { ...endless, protocol: "tcp" }]) first.put(mapping);
  first.delete({ ...endless, protocol: "tcp" });
  first.close();

  // Within one boot, the wall clock counts for nothing.
  const second = open(0, "first", 1e12);
  second.close();
  assert.deepEqual([second.uuid, second.nonceKey, second.starts], [first.uuid, first.nonceKey, 2]);
  const { expires } = second.mappings[1];
  assert.deepEqual(second.mappings, [endless, { ...timed, expires }]);
  assert.ok(expires > 3_500_000 && expires <= 3_600_000);
  assert.equal(statSync(files.file("igd.db")).mode & 0o077, 0);

  let database = new DatabaseSync(files.file("igd.db"));
  database.exec(
    "ALTER TABLE mappings DROP boot; ALTER TABLE mappings DROP expiresOnBoot; PRAGMA user_version = 1",
  );
  database.close();
  const upgraded = open(0, "second", 600_000);
  upgraded.close();
  assert.deepEqual(upgraded.mappings, [endless, { ...timed, expires: 3_000_000 }]);

  database = new DatabaseSync(files.file("igd.db"));
  database.exec("UPDATE mappings SET internalPort = 70000");
  database.close();
  const third = open(0);
  third.close();
  assert.deepEqual([third.mappings, existsSync(files.file("igd.db.unread"))], [[], true]);
});
