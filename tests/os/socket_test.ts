import assert from "node:assert/strict";
import { Child, eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(["/proc/self"], "a signal during a wait does not make a socket seem ready", async () => {
  await using waiter = new Child(onThisRuntime("tests/os/socket_waiter.ts"));
  await waiter.prints(/waiting/);
  await eventually(() => waiter.signal("SIGWINCH").status !== undefined);
  assert.deepEqual([waiter.status, waiter.stdout], [0, "waiting\nnothing came\n"]);
});
