import assert from "node:assert/strict";
import { test } from "node:test";
import { startStunServer } from "../../lib/stun/api.ts";
import { Child } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";

test("--watch ends cleanly although its signal comes twice, as it does through npm's launcher", async () => {
  const server = await startStunServer({ listen: "127.0.0.1:0" });
  try {
    const program = onThisRuntime("tests/stun/signalled_again.ts");
    await using watcher = new Child([...program, "stun", "probe", server.address, "--watch"]);
    await watcher.prints(/Watching/);
    assert.equal(await watcher.signal("SIGINT").ends(), 0, watcher.stderr);
  } finally {
    await server.close();
  }
});
