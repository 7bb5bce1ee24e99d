import assert from "node:assert/strict";
import { test } from "node:test";
import { parseOptions } from "../../lib/xlat/api.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { LONGEST_RECALL_MS, UserspaceDatapath } from "../../lib/xlat/userspace/datapath.ts";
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

test("once a reload returns, no worker translates by the old settings", async () => {
  const settings = { config: parseOptions({ prefix: "2001:db8:64::/96" }) };
  const worker = new URL("./lingering_worker.ts", import.meta.url);
  const datapath = new UserspaceDatapath({ name: "none", queues: [-1], offloads: [] }, settings, worker);
  await datapath.serving;
  const started = performance.now();
  datapath.reconfigure(settings);
  const hasFinished = XLAT_COUNTERS.read(datapath.counts).packets6to4 === 1;
  const hasGivenUp = performance.now() - started >= LONGEST_RECALL_MS;
  await datapath.stop();
  assert.ok(hasFinished || hasGivenUp);
});

test("on another system, a live translator says that it needs Linux", () => {
  const { stdout } = run(onThisRuntime("tests/xlat/foreign_host.ts"));
  assert.match(stdout, /^unsupported: a live translator needs Linux, and this is darwin\n.*--read/);
});
