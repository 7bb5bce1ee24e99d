import assert from "node:assert/strict";
import { chmodSync, copyFileSync, existsSync, mkdirSync, readdirSync } from "node:fs";
import { openTerminal } from "../dashboard/tmux.ts";
import { Child, eventually } from "../support/child.ts";
import { executable, mustRun, NATKIT, natkit, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const machineState = () => mustRun(["sh", "-c", "ip -o link; ip route; cat /proc/sys/net/ipv4/ip_forward"]);

function descendants(pid) {
  // Threads come and go, so a file may be missing.
  const children = run(["sh", "-c", `cat /proc/${pid}/task/*/children`]).stdout.match(/\d+/g) ?? [];
  return children.flatMap((child) => [child, ...descendants(child)]);
}

/** A process whose parent died may stay a zombie where nothing reaps orphans. */
const isRunning = (pid) => existsSync(`/proc/${pid}/exe`);

testNeeding(["root"], "the demo shows ping, verified TCP and counters, with no other program", () => {
  using files = scratch();
  const before = machineState();
  const { status, stdout, stderr } = natkit(["demo"], { env: { PATH: "/nonexistent", TMPDIR: files.path } });
  assert.equal(status, 0, stderr);
  assert.equal(stdout.match(/3 of 3 replies.*\n.*verified by SHA-256/g).length, 2);
  assert.match(stdout, /packets4to6 +\d{5}/);
  assert.doesNotMatch(stdout, /drop(?!QueueFull)/);
  assert.equal(machineState(), before);
  assert.deepEqual(readdirSync(files.path).filter((name) => name.startsWith("natkit")), []);
});

for (const [signal, expected] of [["SIGINT", 130], ["SIGKILL", "SIGKILL"]]) {
  testNeeding(["root"], `no process of the demo outlives ${signal}`, async () => {
    using files = scratch();
    // The demo is short, and a run that was over before the signal came shows nothing.
    const processes = await eventually(async () => {
      await using demo = new Child([...NATKIT, "demo"], { env: { TMPDIR: files.path } });
      await demo.prints(/Three network namespaces/);
      const started = descendants(demo.pid);
      const status = await demo.signal(signal).ends();
      if (demo.stdout.includes("nothing is left behind")) return undefined;
      assert.deepEqual([status, started.length], [expected, 2], demo.stderr);
      return started;
    }, () => `a demo that ${signal} cuts short`);
    await eventually(() => !processes.some(isRunning));
    if (signal === "SIGINT") {
      assert.deepEqual(readdirSync(files.path).filter((name) => name.startsWith("natkit")), []);
    }
  });
}

testNeeding(
  ["root", "setpriv"],
  "the executable's demo needs no root, only the usual mode on /dev/net/tun",
  () => {
    using files = scratch();
    chmodSync(files.path, 0o777);
    mkdirSync(files.file("empty"));
    copyFileSync(executable(), files.file("natkit"));
    // The device node is a private copy, in a mount namespace of this test's own.
    const asNobody = (mode) =>
      run([
        "unshare",
        "--mount",
        "sh",
        "-ec",
        `mount -t tmpfs none /dev/net; mknod -m ${mode} /dev/net/tun c 10 200
      exec setpriv --reuid=65534 --regid=65534 --clear-groups env -i TMPDIR=$0 $0/natkit demo --json`,
        files.path,
      ], { cwd: files.file("empty") });
    const allowed = asNobody(666);
    assert.equal(allowed.status, 0, allowed.stderr);
    assert.deepEqual(JSON.parse(allowed.stdout).directions.map(({ tcp }) => tcp.bytes), [64 << 20, 64 << 20]);
    const refused = asNobody(600);
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /^natkit: cannot open \/dev\/net\/tun: permission denied\n.*sudo.*\n$/);
  },
);

testNeeding(
  ["root", "tmux"],
  "demo --dashboard shows live traffic, and q leaves nothing behind",
  async () => {
    using files = scratch();
    await using terminal = await openTerminal({ TMPDIR: files.path });
    terminal.run([executable(), "demo", "--dashboard"]);
    await terminal.shows(
      /nat64 natkit0 .*\n. ● flowing[^]*turn 3478 .* 2 allocations.*\n. ● flowing[^]*stun /,
    );
    const processes = descendants(terminal.tmux("display", "-p", "#{pane_pid}").trim());
    assert.equal(processes.length, 5);
    terminal.press("q");
    await terminal.shows(/^status 0\n/);
    assert.deepEqual([processes.filter(isRunning), readdirSync(files.path)], [[], []]);
    assert.equal(run([executable(), "demo", "--dashboard", "--json"]).status, 2);
  },
);
