import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { natkit, ROOT } from "../support/cli.ts";

const check = (...args) => natkit(["pcp", "igd", "--check", ...args]);

test("the example file passes --check", () => {
  const { stdout } = check("-c", join(ROOT, "examples/igd.toml"), "--json");
  const { internal, external, server } = JSON.parse(stdout);
  assert.deepEqual([internal, external, server], ["br0", "eth0", "100.64.0.1:5351"]);
});

test("settings that cannot work are usage errors that name the flag", () => {
  for (
    const [flags, message] of [
      ["--server 224.0.0.1", /--server: "224.0.0.1" is not the address of one host/],
      ["--server 192.0.2.1 --external br0", /--external: "br0" is also the internal interface/],
      ["--server 2001:db8::1 --external eth0", /--server: \[2001:db8::1\]:5351 is IPv6/],
    ]
  ) {
    const { status, stderr } = check("--internal", "br0", ...flags.split(" "));
    assert.equal(status, 2);
    assert.match(stderr, message);
  }
});
