import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { readUsersFile } from "../../lib/eap/users_file.ts";
import { scratch } from "../support/cli.ts";

test("a users file reads the same however it was saved", () => {
  using files = scratch();
  const text = "# staff\nalice:a:b #c\n\n  zoë : two words \n";
  const windows = `\ufeff${text.replaceAll("\n", "\r\n")}`;
  for (const content of [text, text.trim(), windows, Buffer.from(windows, "utf16le")]) {
    assert.deepEqual([...readUsersFile(files.file("users", content))], [["alice", "a:b #c"], [
      "zoë",
      "two words",
    ]]);
  }
});

test("a fault names its line and shows no password", () => {
  using files = scratch();
  for (
    const [content, message] of [
      ["a:b\nhunter2", /users:2: the name or the password is missing/],
      [" :hunter2", /users:1: the name or/],
      ["hunter2:", /users:1: the name or/],
      ["a:hunter2\n\na:hunter2", /users:3: an earlier line has the same name/],
      ["# hunter2", /holds no users/],
    ]
  ) {
    assert.throws(
      () => readUsersFile(files.file("users", content)),
      (error) => message.test(error.message) && !(error.message + error.remedy).includes("hunter2"),
    );
  }
});

test("a password in a legacy code page is refused, and not misread", () => {
  using files = scratch();
  const path = files.file("users", Uint8Array.from("# caf\xe9\nzoe:p\xe4ss\n", (each) => each.charCodeAt(0)));
  assert.throws(() => readUsersFile(path), /users:2: the line is not UTF-8/);
});
