import assert from "node:assert/strict";
import { closeSync, constants, openSync, readSync } from "node:fs";
import { droppedLines, Spool } from "../../lib/service/spool.ts";
import { mustRun, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(["mkfifo"], "a stuck reader later gets the first 8 MiB in order, and the rest is counted", () => {
  using files = scratch();
  mustRun(["mkfifo", files.file("pipe")]);
  const reader = openSync(files.file("pipe"), constants.O_RDONLY | constants.O_NONBLOCK);
  const writer = openSync(files.file("pipe"), "w");
  const spool = new Spool(writer);
  const [LINES, LENGTH] = [200, 100_000];
  for (let line = 0; line < LINES; line++) spool.write(new Uint8Array(LENGTH).fill(line));
  const kept = LINES - droppedLines();
  assert.ok(kept * LENGTH > 8e6 && kept < LINES / 2, `${kept}`);
  const received = new Uint8Array(kept * LENGTH);
  for (let at = 0; at < received.length; spool.flush(0)) {
    at += readSync(reader, received, at, received.length - at, null);
  }
  assert.ok(received.every((byte, at) => byte === Math.floor(at / LENGTH)));
  [reader, writer].forEach((descriptor) => closeSync(descriptor));
});
