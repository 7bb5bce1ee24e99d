import assert from "node:assert/strict";
import { existsSync, rmSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { LeaseFeed } from "../../../lib/dhcp/server/lease_feed.ts";
import { LeaseStore } from "../../../lib/dhcp/server/lease_file.ts";
import { scratch } from "../../support/cli.ts";
import { POOL, serverOf, SHARED } from "./fixture.ts";

const FLAGS = `${POOL} ${SHARED} --lease-time 100`;

/** Starts a server when the wall clock shows `unixSeconds`. */
async function start(file, unixSeconds, flags = FLAGS) {
  const [store, leases] = LeaseStore.open(file, { now: 0, unixNow: unixSeconds * 1000 });
  const world = await serverOf(flags, leases);
  const at = (jump = 0) => ({ now: world.now, unixNow: (unixSeconds + jump) * 1000 + world.now });
  const commit = () => world.server.commit((changes) => store.save(changes, at()));
  return Object.assign(world, { store, at, commit, [Symbol.dispose]: () => store.close() });
}

const running = ({ server }) => [...server.prefixes.bound.values(), ...server.shares.bound.values()];

test("leases, ended leases and the DUID outlast a restart, and time down counts", async () => {
  using files = scratch();
  const file = files.file("leases");
  let duid, held, previous;
  {
    using first = await start(file, 1000);
    first.delegate(1);
    first.lease(1, { source: "2001:db8::1" });
    first.release(2, previous = first.lease(2, { address: "192.0.2.2", ports: [0, 2, 3] }));
    first.commit();
    [duid, held] = [first.store.duid, running(first)];
    assert.throws(() => LeaseStore.open(file, first.at()), /another server is using/);
  }
  using second = await start(file, 1040);
  const essence = ({ client, holding, site, peer, link }) => ({ client, holding, site, peer, link });
  assert.deepEqual([second.store.duid, running(second).map(essence)], [duid, held.map(essence)]);
  assert.deepEqual(running(second).map(({ expires }) => expires), [60_000, 60_000]);
  assert.deepEqual([second.delegate(3), second.lease(2).ports], ["2001:db8:0:100::/56", previous.ports]);
  assert.equal(second.lease(4, { source: "2001:db8::1" }).kind, "nak");
  second.pass(60);
  assert.equal(second.count("leasesExpired"), 2);
});

test("setting the wall clock ends no lease, now or after a restart", async () => {
  for (const [jump, restart, left] of [[1e6, 1e6 + 30, 70], [-1e6, -1e6 + 30, 70], [0, -500, 100]]) {
    using files = scratch();
    {
      using first = await start(files.file("leases"), 2e6);
      first.delegate(1);
      first.commit();
      first.pass(10);
      first.store.followClock(() => running(first), first.at(jump));
    }
    using second = await start(files.file("leases"), 2e6 + restart);
    assert.deepEqual(running(second).map(({ expires }) => expires), [left * 1000]);
  }
});

test("changes that could not be stored are handed over again", async () => {
  const { server, delegate } = await serverOf(FLAGS);
  delegate(1);
  assert.throws(() => server.commit(() => assert.fail("disk full")), /disk full/);
  assert.deepEqual([server.commit(() => {}).length, server.commit(() => {}).length], [1, 0]);
});

test("a feed follows grants, moves, releases and expiry, and a new file", async () => {
  using files = scratch();
  const file = files.file("leases");
  const feed = new LeaseFeed(file);
  assert.deepEqual([feed.read({ now: 0, unixNow: 0 }), feed.hasFile], [false, false]);
  const follow = (world) => {
    world.commit();
    return [feed.read(world.at()), ...[...feed.softwires].map(({ peer }) => Number(peer & 0xffn))];
  };
  {
    using world = await start(file, 1000, `${FLAGS} --max-leases 2`);
    const lease = (client, host = client) => world.lease(client, { source: `2001:db8::${host}` });
    lease(1);
    world.delegate(1);
    assert.deepEqual(follow(world), [true, 1]);
    lease(1);
    assert.deepEqual(follow(world), [false, 1]);
    const moved = lease(1, 9);
    assert.deepEqual(follow(world), [true, 9]);
    // So many end at once that the first is forgotten before the feed has seen its end.
    world.release(1, moved);
    for (const client of [2, 3, 4]) world.release(client, lease(client));
    lease(5);
    assert.deepEqual(follow(world), [true, 5]);
    const database = new DatabaseSync(file, { readOnly: true });
    assert.equal(database.prepare("SELECT count(*) AS n FROM leases WHERE has_ended").get().n, 2);
    database.close();
    world.release(5, lease(5));
    lease(6);
    assert.deepEqual(follow(world), [true, 6]);
  }
  assert.deepEqual([feed.expire(99_999), feed.expire(100_000), [...feed.softwires]], [false, true, []]);
  for (const suffix of ["", "-wal", "-shm"]) rmSync(file + suffix, { force: true });
  using fresh = await start(file, 1000);
  fresh.lease(7, { source: "2001:db8::7" });
  assert.deepEqual(follow(fresh), [true, 7]);
  feed.close();
});

test("a feed keeps a lease that was granted just before the wall clock was set forward", async () => {
  using files = scratch();
  using world = await start(files.file("leases"), 1000);
  const feed = new LeaseFeed(files.file("leases"));
  feed.read(world.at());
  world.lease(1, { source: "2001:db8::1" });
  world.commit();
  world.pass(1);
  feed.read(world.at(1e6));
  assert.deepEqual([...feed.softwires].map(({ expires }) => expires), [100_000]);
  feed.close();
});

test("a file of another version is refused by a reader, and set aside by a server", async () => {
  using files = scratch();
  const file = files.file("leases");
  const database = new DatabaseSync(file);
  database.exec("CREATE TABLE other (x); PRAGMA user_version = 2");
  database.close();
  assert.throws(() => new LeaseFeed(file).read({ now: 0, unixNow: 0 }), /version 2, and this natkit reads 1/);
  using world = await start(file, 0);
  assert.deepEqual([running(world), existsSync(`${file}.unread`)], [[], true]);
});
