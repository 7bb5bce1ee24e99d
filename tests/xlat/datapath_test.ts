import assert from "node:assert/strict";
import { test } from "node:test";
import { Lab } from "../lab/lab.ts";
import { onThisRuntime, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(
  ["root", "ping"],
  "it falls back on an older kernel, and restarts a worker that dies",
  async () => {
    await using lab = new Lab();
    const { queues, offloads, fallbacks, counters } = JSON.parse(
      lab.host("gateway").must(onThisRuntime("tests/xlat/datapath_host.ts")),
    );
    assert.deepEqual([queues.length, offloads, fallbacks.length], [1, ["checksum", "tso"], 2]);
    assert.equal(counters.workerRestarts, 1);
    // One ping before the death and at least one after: the counts outlive the worker.
    assert.ok(counters.echoReplies >= 2);
  },
);

test("on another system, a live translator says that it needs Linux", () => {
  const { stdout } = run(onThisRuntime("tests/xlat/foreign_host.ts"));
  assert.match(stdout, /^unsupported: a live translator needs Linux, and this is darwin\n.*--read/);
});
