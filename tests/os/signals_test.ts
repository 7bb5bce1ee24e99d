import assert from "node:assert/strict";
import { mustRun, onThisRuntime, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(
  ["root", "nft", "flock", "python3"],
  "a stream of signals fails no wait, lock, nftables change or eBPF load",
  () => {
    using files = scratch();
    const stdout = mustRun(["unshare", "--net", ...onThisRuntime("tests/os/signals_trials.ts"), files.path]);
    assert.deepEqual(JSON.parse(stdout), {
      socketReady: false,
      spoolWaited: true,
      lock: "done",
      nftables: "done",
      bpf: "done",
      heard: true,
    });
  },
);
