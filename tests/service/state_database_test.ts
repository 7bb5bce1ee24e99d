import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { test } from "node:test";
import { openStateDatabase } from "../../lib/service/state_database.ts";
import { scratch } from "../support/cli.ts";

const FORMAT = {
  version: 1,
  schema: "CREATE TABLE notes (text TEXT)",
  read: (database) => database.prepare("SELECT text FROM notes").all().map(({ text }) => text),
};

test("a state file is private, has one user at a time, and keeps what was written", () => {
  using files = scratch();
  const { database } = openStateDatabase("a.sqlite", FORMAT, files.path);
  database.exec("INSERT INTO notes VALUES ('kept')");
  assert.throws(() => openStateDatabase("a.sqlite", FORMAT, files.path), { code: "in-use" });
  database.close();
  assert.equal(statSync(files.file("a.sqlite")).mode & 0o777, 0o600);
  const again = openStateDatabase("a.sqlite", FORMAT, files.path);
  again.database.close();
  assert.deepEqual(again.contents, ["kept"]);
});

test("a damaged file and one of another version are both kept aside", () => {
  using files = scratch();
  const damage = "not a database ".repeat(100);
  files.file("a.sqlite", damage);
  const newer = openStateDatabase("a.sqlite", { ...FORMAT, version: 2 }, files.path);
  newer.database.exec("INSERT INTO notes VALUES ('newer')");
  newer.database.close();
  const older = openStateDatabase("a.sqlite", FORMAT, files.path);
  older.database.close();
  assert.deepEqual(older.contents, []);
  assert.equal(readFileSync(files.file("a.sqlite.unread"), "utf8"), damage);
  const kept = openStateDatabase("a.sqlite.unread2", { ...FORMAT, version: 2 }, files.path);
  kept.database.close();
  assert.deepEqual(kept.contents, ["newer"]);
});
