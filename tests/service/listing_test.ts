import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { test } from "node:test";
import { listTable } from "../../lib/service/control_client.ts";
import { openControlSocket } from "../../lib/service/control_server.ts";
import { listerOf, Pace } from "../../lib/service/listing.ts";
import { Child, eventually } from "../support/child.ts";
import { NATKIT, scratch } from "../support/cli.ts";

const USERS = Array.from({ length: 2500 }, (_, index) => ({
  user: index === 1 ? "Eve\x1b[2J\n" : `user${index}`,
  allocations: index % 7,
  bytesToPeers: index,
  bytesToClient: 0,
}));

async function openServices() {
  const files = scratch();
  const closers = [];
  for (const [name, users] of Object.entries({ big: USERS, empty: [] })) {
    const status = { kind: "test", name, pid: 1, uptimeSeconds: 0, counters: {} };
    closers.push(
      await openControlSocket(files.path, name, {
        snapshot: () => ({ status, descriptions: {}, events: [], tables: ["users", "from-the-future"] }),
        tables: () => ({ users: listerOf(() => users) }),
        refused() {},
      }),
    );
  }
  return {
    socket: files.file(readdirSync(files.path).sort()[0]),
    async status(words) {
      const child = new Child([...NATKIT, "status", ...words.split(" ")], {
        env: { NATKIT_RUN_DIR: files.path },
      });
      await child.ends();
      return child;
    },
    [Symbol.dispose]() {
      for (const close of closers) close();
      files[Symbol.dispose]();
    },
  };
}

test("status lists a table in pages, as text that a terminal cannot obey, or as JSON", async () => {
  using services = await openServices();
  const [text, all, sorted] = await Promise.all([
    "--list users --offset 1 --limit 2",
    "--list users --all --sort bytesToPeers --json",
    "--list Users --service big --filter USER12 --sort bytes-to-peers --reverse --limit 2 --json",
  ].map(services.status));
  assert.equal(
    text.stdout,
    `test big  pid 1, users: 2500
  user            allocations  bytes-to-peers  bytes-to-client
  Eve\\x1b[2J\\x0a            1               1                0
  user2                     2               2                0
  2497 more: use --offset 3, or --all

test empty  pid 1, users: 0
`,
  );
  assert.deepEqual(JSON.parse(all.stdout).services.map(({ rows }) => rows), [USERS, []]);
  const head = { kind: "test", name: "big", pid: 1, table: "users", total: 2500 };
  assert.deepEqual(JSON.parse(sorted.stdout).services, [{
    ...head,
    matched: 111,
    rows: [USERS[1299], USERS[1298]],
  }]);
});

test("a listing that cannot be made says why", async () => {
  using services = await openServices();
  await Promise.all([
    ["--filter x", 2, /--filter needs --list/],
    ["--list users --sort age", 2, /no column "age"\nUse one of: user, allocations, bytes-to-peers/],
    ["--list users --sort user --offset 10000", 2, /only the first 10000/],
    ["--list sessions", 1, /no running service has sessions\nList one of: users\./],
    ["--service other", 1, /no running service is "other"\n.*test big, test empty/],
  ].map(async ([words, exit, message]) => {
    const { status, stdout, stderr } = await services.status(words);
    assert.deepEqual([status, stdout], [exit, ""]);
    assert.match(stderr, message);
  }));
});

test("a listing does not rest for the time that its process stood still", async () => {
  const { now } = performance;
  performance.now = () => now.call(performance) - 20_000;
  const pace = new Pace();
  performance.now = now;
  let hasRested = false;
  pace.rest().then(() => hasRested = true);
  await eventually(() => hasRested);
});

test("the service refuses a request that is out of bounds", async () => {
  using services = await openServices();
  for (
    const [wrong, message] of [
      [{ table: "constructor" }, /no such table/],
      [{ limit: 1001 }, /from 1 to 1000/],
      [{ offset: -1 }, /whole number/],
      [{ cursor: "1" }, /whole number/],
      [{ filter: "x".repeat(257) }, /256 characters/],
      [{ sort: "__proto__" }, /no such column/],
      [{ sort: "user", offset: 10_000 }, /first 10000/],
    ]
  ) await assert.rejects(listTable(services, { table: "users", limit: 1, ...wrong }), message);
});
