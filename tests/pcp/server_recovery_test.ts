import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { EpochWatch } from "../../lib/pcp/client/epoch.ts";
import { SqliteStore } from "../../lib/pcp/server/sqlite_store.ts";
import { scratch } from "../support/cli.ts";
import { pathOf } from "./auth_fixture.ts";
import {
  filter,
  Gateway,
  HOST,
  ip,
  NEIGHBOUR,
  PREFER_FAILURE,
  read,
  RecordingBackend,
  request,
  thirdParty,
} from "./server_fixture.ts";

const toClient = (sent) => sent.filter(({ to }) => to === `${HOST}:4000`);

/** A run that starts `seconds` after the first did. */
function run(directory, seconds, boot = "first", wallClock = 17e11, backend = undefined) {
  const now = 1e6 + seconds * 1000;
  const [store, inheritance] = SqliteStore.open(
    "wan",
    { boot, directory, unixNow: () => wallClock + now },
    now,
  );
  return Object.assign(new Gateway({ backend, store, inheritance, now }), {
    store,
    [Symbol.dispose]: () => store.close(),
  });
}

test("a start is announced ten times to each group, after gaps that double", () => {
  const sent = new Gateway().wait(300, 50);
  const times = sent.filter(({ to }) => to === "[ff02::1]:5350").map(({ after }) => after - 50);
  assert.deepEqual(times, Array.from({ length: 10 }, (_, index) => 250 * (2 ** index - 1)));
  assert.deepEqual(
    sent.filter(({ to }) => to === "224.0.0.1:5350").slice(-2).map(({ bytes }) => bytes.toHex()),
    [
      `02800000000000000000007f${"0".repeat(24)}`,
      "008000000000007fc0000203",
    ],
  );
});

test("mappings wait out a lost address, follow a new one, and their clients are told until they renew", () => {
  const gateway = new Gateway({ thirdParty: [parsePrefix(HOST)] });
  const options = [thirdParty(NEIGHBOUR), filter("198.51.100.0/24", 53)];
  gateway.ask({ port: 5000, suggest: 6000, options });
  gateway.ask({ port: 5001 });
  gateway.wait(100);
  gateway.backend.address = undefined;
  gateway.reconfigure();
  assert.equal(gateway.ask({ port: 5002 }).result, "NETWORK_FAILURE");
  assert.equal(gateway.ask({ port: 5001, lifetime: 0 }).result, "SUCCESS");
  gateway.backend.address = ip("203.0.113.1");
  gateway.reconfigure();
  assert.equal(gateway.backend.carried.size, 1);
  const updates = toClient(gateway.wait(5, 50));
  assert.deepEqual(updates.map(({ after }) => after), [50, 300, 800]);
  const update = read(updates[0].bytes);
  assert.deepEqual([update.external, update.epoch, update.lifetime, update.options], [
    "203.0.113.1:6000",
    0,
    499,
    options,
  ]);

  gateway.backend.address++;
  gateway.reconfigure();
  assert.equal(toClient(gateway.wait(0.05)).length, 1);
  gateway.ask({ port: 5000, options });
  assert.deepEqual(toClient(gateway.wait(5, 50)), []);
});

test("a narrower range moves a mapping, or ends it if its client wanted that port alone", () => {
  const gateway = new Gateway();
  gateway.ask({ port: 5000 });
  gateway.ask({ port: 5001, suggest: 5001, options: [PREFER_FAILURE] });
  gateway.wait(10);
  gateway.reconfigure();
  assert.equal(gateway.server.epoch(gateway.now), 10);
  gateway.reconfigure({ ports: [9000, 9001] });
  const told = toClient(gateway.wait(0.05)).map(({ bytes }) => read(bytes));
  assert.deepEqual(told.map(({ result, externalPort }) => [result, externalPort]), [
    ["SUCCESS", 9001],
    ["CANNOT_PROVIDE_EXTERNAL", 5001],
  ]);
  assert.equal(gateway.backend.carried.size, 1);
});

test("a new static range takes its port from another host's PEER mapping", () => {
  const gateway = new Gateway();
  const peer = { port: 5000, remote: "198.51.100.2:53" };
  assert.equal(gateway.ask(peer).externalPort, 5000);
  gateway.reconfigure({ statics: [{ host: ip(NEIGHBOUR), ports: [5000, 5001] }] });
  assert.notEqual(gateway.ask(peer).externalPort, 5000);
});

test("the next run has the mappings, their nonces and the epoch; a reboot or a damaged file starts a new epoch", () => {
  using files = scratch();
  let before;
  {
    using first = run(files.path, 0);
    first.ask({ port: 5000, count: 3, suggest: 6000, options: [filter("198.51.100.0/24", 53)] });
    first.ask({ from: "2001:db8:6::10", port: 5000, remote: "[2001:db8::1]:53" });
    before = [...first.backend.carried.values()];
    first.ask({ port: 7000, lifetime: 120 });
    first.ask({ port: 7001 });
    first.ask({ port: 7001, lifetime: 0 });
  }
  {
    using second = run(files.path, 200);
    const plain = (mappings) => mappings.map((each) => ({ remote: undefined, ...each }));
    assert.deepEqual(plain([...second.backend.carried.values()]), plain(before));
    const { result, lifetime, epoch } = second.ask({ port: 5000, nonce: 2 });
    assert.deepEqual([result, lifetime, epoch], ["NOT_AUTHORIZED", 400, 200]);
  }
  {
    using rebooted = run(files.path, 300, "second");
    const { externalPort, epoch } = rebooted.ask({ port: 5000, count: 3 });
    assert.deepEqual([externalPort, epoch], [6000, 0]);
  }
  files.file("pcp-server-wan.sqlite", "damaged ".repeat(200));
  using afterDamage = run(files.path, 400, "second");
  assert.deepEqual([afterDamage.backend.carried.size, afterDamage.server.epoch(afterDamage.now)], [0, 0]);
  assert.ok(existsSync(files.file("pcp-server-wan.sqlite.unread")));
});

test("an address that changed between two runs starts a new epoch, whatever mappings there were", () => {
  for (const asked of [[], [{ from: "2001:db8:6::10", port: 5000 }], [{ port: 5000 }]]) {
    using files = scratch();
    {
      using first = run(files.path, 0);
      for (const fields of asked) assert.equal(first.ask(fields).result, "SUCCESS");
    }
    const moved = Object.assign(new RecordingBackend(), { address: ip("203.0.113.1") });
    using second = run(files.path, 100, "first", 17e11, moved);
    assert.equal(second.server.epoch(second.now), 0);
  }
});

test("what cannot be stored is not granted, and is taken out of the device again", () => {
  using files = scratch();
  using gateway = run(files.path, 0);
  gateway.ask({ port: 5000 });
  gateway.store.save = () => assert.fail("the disk is full");
  for (const port of [5000, 5001]) {
    assert.equal(gateway.ask({ port, options: [filter("198.51.100.0/24")] }).result, "NO_RESOURCES");
  }
  assert.deepEqual([...gateway.backend.carried.values()].map(({ filters }) => filters), [[]]);
  assert.equal(gateway.failures.length, 2);
});

test("a step of the wall clock between two runs of one boot changes no lifetime", () => {
  using files = scratch();
  {
    using first = run(files.path, 0);
    first.ask({ port: 5000 });
  }
  for (const wallClock of [18e11, 0]) {
    using next = run(files.path, 100, "first", wallClock);
    assert.equal(next.ask({ port: 5000, nonce: 2 }).lifetime, 500);
  }
});

function fill({ store }) {
  const refuse = () => assert.fail("the disk is full");
  Object.assign(store, { save: refuse, forget: refuse, saveEpochStart: refuse });
  return () => ["save", "forget", "saveEpochStart"].forEach((name) => delete store[name]);
}

test("on a full disk mappings are renewed, moved and deleted, and that is stored once there is room", () => {
  using files = scratch();
  {
    using first = run(files.path, 0);
    for (const port of [5000, 5001]) first.ask({ port });
    const free = fill(first);
    const results = [{ port: 5000, lifetime: 9000 }, { port: 5001, lifetime: 0 }, { port: 5002 }]
      .map((fields) => first.ask(fields).result);
    assert.deepEqual(results, ["SUCCESS", "SUCCESS", "NO_RESOURCES"]);
    first.backend.address++;
    first.reconfigure();
    assert.equal(read(toClient(first.wait(0.05))[0].bytes).external, "192.0.2.4:5000");
    free();
    first.wait(3);
    assert.equal(first.ask({ port: 5002 }).result, "SUCCESS");
  }
  using second = run(files.path, 100);
  const left = [5000, 5001, 5002].map((port) => second.ask({ port, nonce: 2, lifetime: 0 }).lifetime);
  assert.deepEqual(left, [8900, 0, 503]);
});

test("if a renewal was never stored, the next run's epoch tells the client", () => {
  using files = scratch();
  const watch = new EpochWatch();
  {
    using first = run(files.path, 0);
    first.ask({ port: 5000 });
    first.wait(300);
    fill(first);
    watch.showsLoss(first.ask({ port: 5000 }).epoch, first.now);
  }
  using second = run(files.path, 310);
  assert.equal(watch.showsLoss(second.server.epoch(second.now), second.now), true);
});

/** As the first release wrote it. */
const VERSION_1 = `
  CREATE TABLE epoch (only INTEGER PRIMARY KEY CHECK (only = 1), boot TEXT NOT NULL, start REAL NOT NULL) STRICT;
  CREATE TABLE mappings (
    protocol INTEGER NOT NULL, internal TEXT NOT NULL, remote TEXT NOT NULL, kind TEXT NOT NULL,
    external TEXT NOT NULL, port_count INTEGER NOT NULL, is_exact INTEGER NOT NULL, filters TEXT NOT NULL,
    nonce TEXT NOT NULL, client TEXT NOT NULL, server TEXT NOT NULL, saved_at REAL NOT NULL,
    lifetime_ms REAL NOT NULL, PRIMARY KEY (protocol, internal, remote)
  ) STRICT, WITHOUT ROWID;
  INSERT INTO epoch VALUES (1, 'first', 1e6);
  INSERT INTO mappings VALUES (17, '${HOST}:5000', '', 'MAP', '192.0.2.3:6000', 1, 0, '', '${
  "01".repeat(12)
}',
    '${HOST}:4000', '192.168.1.1', 1700001000000, 600000);
  PRAGMA user_version = 1`;

test("a file of version 1 keeps its mappings, and the user who renews one owns it after a restart", () => {
  using files = scratch();
  const directory = dirname(files.file("pcp-server-wan.sqlite"));
  const old = new DatabaseSync(join(directory, "pcp-server-wan.sqlite"));
  old.exec(VERSION_1);
  old.close();
  const renew = ({ server, now }, user) =>
    read(server.receive(request({ port: 5000 }), { ...pathOf(), user }, now)[0]);
  {
    using upgraded = run(directory, 10);
    const { result, external, epoch } = renew(upgraded, "alice");
    assert.deepEqual([result, external, epoch], ["SUCCESS", "192.0.2.3:6000", 10]);
  }
  using restarted = run(directory, 20);
  assert.deepEqual(["bob", undefined, "alice"].map((user) => renew(restarted, user).result), [
    "NOT_AUTHORIZED",
    "NOT_AUTHORIZED",
    "SUCCESS",
  ]);
});
