// What npm's launcher must not change about a command.
import assert from "node:assert/strict";
import { closeSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { Child } from "../support/child.ts";
import { mustRun, ROOT, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const LAUNCHER = ["node", join(ROOT, "cli/launcher.mjs")];

/** Signals a command that would wait for more input for ever. It has ended once nothing holds its stdout. */
async function endAfter(signal) {
  using files = scratch();
  const input = files.file("input");
  mustRun(["mkfifo", input]);
  const writer = openSync(input, "r+");
  const command = [...LAUNCHER, "map-calc", "embed", "64:ff9b::/96", "-"];
  const child = new Child(["sh", "-c", 'exec "$@" <"$0"', input, ...command]);
  try {
    writeSync(writer, "192.0.2.33\n");
    await child.prints(/64:ff9b::c000:221/);
    return await child.signal(signal).ends();
  } finally {
    closeSync(writer);
  }
}

testNeeding(
  ["node", "mkfifo"],
  "an interrupted command dies of the signal, so a shell's loop ends",
  async () => {
    assert.equal(await endAfter("SIGINT"), "SIGINT");
  },
);

testNeeding(["node", "mkfifo", "/proc/self"], "no command outlives a launcher that is killed", async () => {
  assert.equal(await endAfter("SIGKILL"), "SIGKILL");
});

testNeeding(["node"], "a file given as a low descriptor reaches the command", () => {
  using files = scratch();
  const config = files.file("siit.toml", 'prefix = "2001:db8:64::/96"');
  const command = [...LAUNCHER, "xlat", "siit", "--check", "--json", "--config=/dev/fd/5"];
  assert.equal(
    JSON.parse(mustRun(["sh", "-c", 'exec "$@" 5<"$0"', config, ...command])).prefix,
    "2001:db8:64::/96",
  );
});

testNeeding(["node"], "the tsconfig.json of the user's directory does not compile natkit", () => {
  using files = scratch();
  files.file("tsconfig.json", '{"compilerOptions": {"jsx": "react", "jsxFactory": "absent"}}');
  const env = { NATKIT_RUN_DIR: files.file("run") };
  assert.match(mustRun([...LAUNCHER, "dashboard"], { cwd: files.path, env }), /No natkit service is running/);
});

testNeeding(
  ["root", "node"],
  "a service that has given up root ends with a launcher that is killed",
  async () => {
    await using lab = new Lab();
    const conf = lab.files.file(
      "tayga.conf",
      "tun-device nat64\nipv4-addr 192.0.2.1\nprefix 2001:db8:64::/96\n",
    );
    const host = lab.host("gateway");
    const tayga = host.start([...LAUNCHER, "xlat", "tayga", "-d", "-c", conf, "--user", "nobody"]);
    await tayga.prints(/ready: /);
    assert.equal(await tayga.signal("SIGKILL").ends(), "SIGKILL");
  },
);
