import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { NATKIT, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(["root"], "a read-only state directory is reported, and no other is used in its place", () => {
  using files = scratch();
  const setUp =
    "ip link set lo up; mount -t tmpfs natkit-test /var/lib; mkdir /var/lib/natkit; mount -o remount,ro /var/lib";
  const { stderr } = run([
    ...["unshare", "--mount", "--net", "sh", "-ec", `${setUp}; exec "$@"`, "sh"],
    ...["env", "-u", "NATKIT_STATE_DIR", `XDG_STATE_HOME=${files.path}`],
    ...[...NATKIT, "pcp", "map", "tcp", "80", "--server", "127.0.0.1", "--timeout", "1"],
  ]);
  assert.match(stderr, /\/var\/lib\/natkit\/pcp-client.sqlite.*the file system is read-only/);
  assert.equal(existsSync(`${files.path}/natkit`), false);
});
