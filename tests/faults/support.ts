// Faults for a service in a lab. What is made here goes away with the lab. For example:
//
//   testNeeding(FAULT_NEEDS, "...", async () => {
//     await using lab = await directLab();
//     const disk = stateDisk(lab);        // Before anything has used the lab's state directory.
//     const clock = wallClock(lab);
//     const program = asUnit(lab, "natkit-nat64.service", clock.env);
//     const service = await startNatkit(lab.gateway, ["xlat", "nat64", ...], program);
//     await clock.jump(-86_400, service); // Resolves once the service is seen to have the new time.
//     disk.fill(); ...; disk.free();
//     { using _ = withoutDescriptors(service.pid); ... }
//     await service.signal("SIGKILL").ends();
//     disk.damage("nat64.sqlite"); disk.readOnly(); ...; disk.writable();
//   });
//
// Without a unit, the program is `clock.program`, run as root. `service.pid` is natkit's own either way.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { eventually } from "../support/child.ts";
import { executable, mustRun, ROOT, run } from "../support/cli.ts";

export { cpuSeconds, residentMb } from "../bench/report.ts";

const TRIPLET = `${process.arch === "arm64" ? "aarch64" : "x86_64"}-linux-gnu`;
const LIBFAKETIME = `/usr/lib/${TRIPLET}/faketime/libfaketimeMT.so.1`;
export const FAULT_NEEDS = ["root", "setpriv", "prlimit", LIBFAKETIME];

/** The uid and gid that stand for a unit's `User=`. */
export const SERVICE_USER = 65534;

const asUser = (id) => ["setpriv", `--reuid=${id}`, `--regid=${id}`, "--clear-groups"];

/** The words that run the rest in a mount namespace of its own, after these shell lines. */
function afterMounts(lines = []) {
  // libfaketime leaves files named by pid in /dev/shm, and a later process with that pid would fail on them.
  const script = ["mount -t tmpfs none /dev/shm", ...lines, 'exec "$@"'].join("\n");
  return ["unshare", "--mount", "--propagation=slave", "sh", "-ec", script, "sh"];
}

/** The words of each directive in examples/NAME. */
function readUnit(name) {
  const unit = {};
  for (
    const [, key, value] of fs.readFileSync(join(ROOT, "examples", name), "utf8").matchAll(/^(\w+)=(.*)/gm)
  ) {
    (unit[key] ??= []).push(...value.split(" ").filter(Boolean));
  }
  return unit;
}

/**
 * The words that start the executable in a lab host as systemd would by examples/NAME, which must have `User=`:
 * as SERVICE_USER, with only its `AmbientCapabilities=` and `CapabilityBoundingSet=`, and by its `LimitNOFILE=`,
 * `ProtectSystem=strict` (only the run directory is writable, and with `StateDirectory=` that one) and
 * `DeviceAllow=/dev/net/tun`. `RestrictAddressFamilies=` and system call filters are NOT applied. The service can
 * read `lab.files`, but perhaps not this repository. `env` is a list of NAME=VALUE.
 */
export function asUnit(lab, name, env = []) {
  const unit = readUnit(name);
  for (const key of ["User", "CapabilityBoundingSet"]) assert.ok(unit[key], `${name} has no ${key}=`);
  const only = (names = []) => ["-all", ...names.map((cap) => `+${cap.slice(4).toLowerCase()}`)].join(",");
  const writable = [
    ...unit.RuntimeDirectory ? [lab.env.NATKIT_RUN_DIR] : [],
    ...unit.StateDirectory ? [lab.env.NATKIT_STATE_DIR] : [],
  ];
  fs.chmodSync(lab.files.path, 0o755);
  for (const path of writable) {
    fs.mkdirSync(path, { recursive: true, mode: 0o700 });
    if (fs.statSync(path).uid !== SERVICE_USER) fs.chownSync(path, SERVICE_USER, SERVICE_USER);
  }
  const program = lab.files.file("natkit-of-unit", "");
  const hasTun = unit.DeviceAllow?.includes("/dev/net/tun") ?? !(unit.PrivateDevices || unit.DevicePolicy);
  const mostFiles = unit.LimitNOFILE?.[0] ?? 524288;
  const steps = [
    // The executable may lie where only root can reach it.
    `mount --bind '${executable()}' '${program}'`,
    // As udev leaves it. It is root's alone on some machines.
    `mount -t tmpfs -o mode=755 none /dev/net; mknod -m ${hasTun ? 666 : 0} /dev/net/tun c 10 200`,
    ...unit.ProtectSystem?.[0] !== "strict" ? [] : [
      ...writable.map((path) => `mount --bind '${path}' '${path}'`),
      `for tree in / $(findmnt -no TARGET -T '${lab.files.path}'); do mount -o remount,bind,ro $tree; done`,
    ],
    // systemd's default, and no more than this machine allows.
    `most=$(ulimit -Hn); ulimit -n $((most < ${mostFiles} ? most : ${mostFiles}))`,
    ...unit.LimitNOFILE ? [] : ["ulimit -Sn 1024"],
    "cd /",
  ];
  return [
    ...afterMounts(steps),
    ...asUser(SERVICE_USER),
    `--bounding-set=${only(unit.CapabilityBoundingSet)}`,
    `--inh-caps=${only(unit.AmbientCapabilities)}`,
    `--ambient-caps=${only(unit.AmbientCapabilities)}`,
    ...unit.NoNewPrivileges ? ["--no-new-privs"] : [],
    ...["env", "HOME=/nonexistent", ...env, program],
  ];
}

/** Makes the lab's state directory, or another, a small disk of its own. */
export function stateDisk(lab, { megabytes = 8, path = lab.env.NATKIT_STATE_DIR } = {}) {
  fs.mkdirSync(path, { recursive: true });
  // It unmounts when its input ends, and so even if this process is killed.
  const janitor = spawn("sh", ["-c", 'cat; umount --lazy "$0"', path], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  const gone = new Promise((resolve) => janitor.on("close", resolve));
  lab.children.push({ [Symbol.asyncDispose]: () => (janitor.stdin.end(), gone) });
  mustRun(["mount", "-t", "tmpfs", "-o", `size=${megabytes}m,mode=700`, "natkit-test", path]);
  const ballast = join(path, "ballast");
  return {
    path,
    files: () => fs.readdirSync(path).filter((name) => name !== "ballast").sort(),
    /** No file can grow by another page. Pages that a file already has can still be written. */
    fill: () => assert.match(run(["sh", "-c", 'LC_ALL=C cat /dev/zero >> "$0"', ballast]).stderr, /No space/),
    free: () => fs.rmSync(ballast),
    /** Linux refuses this while a file is open for writing, so stop the service first. */
    readOnly: () => void mustRun(["mount", "-o", "remount,ro", path]),
    writable: () => void mustRun(["mount", "-o", "remount,rw", path]),
    /** Overwrites a stopped service's file, and removes any SQLite log that could mend it. Returns the new bytes. */
    damage(name) {
      const bytes = fs.readFileSync(join(path, name)).fill("damaged ");
      fs.writeFileSync(join(path, name), bytes);
      for (const suffix of ["-wal", "-shm"]) fs.rmSync(join(path, name + suffix), { force: true });
      return bytes;
    },
  };
}

export const descriptorCount = (pid) => fs.readdirSync(`/proc/${pid}/fd`).length;

/** For `using`: until the end of the scope, the process can open no more descriptors. */
export function withoutDescriptors(pid) {
  // As its own user, since root may lack CAP_SYS_RESOURCE.
  const owner = /^Uid:\s+(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"))[1];
  const prlimit = (...args) => [...asUser(owner), "prlimit", `--pid=${pid}`, ...args];
  const before = mustRun(prlimit("--nofile", "--output=SOFT", "--noheadings")).trim();
  // The limit is on a descriptor's number. Only the standard three are sure not to close and leave room.
  mustRun(prlimit("--nofile=3:"));
  return { [Symbol.dispose]: () => void run(prlimit(`--nofile=${before}:`)) };
}

/**
 * A wall clock for the programs started with `env`. The monotonic clock, and the kernel's own, are left alone.
 * It needs a descriptor each second, so set it back to 0 before `withoutDescriptors`.
 */
export function wallClock(lab) {
  const file = lab.files.file("clock", "+0\n");
  const env = [
    `LD_PRELOAD=${LIBFAKETIME}`,
    `FAKETIME_TIMESTAMP_FILE=${file}`,
    "FAKETIME_CACHE_DURATION=1",
    "FAKETIME_DONT_FAKE_MONOTONIC=1",
    "FAKETIME_FORCE_MONOTONIC_FIX=0",
  ];
  return {
    env,
    program: [...afterMounts(), "env", ...env, executable()],
    /**
     * Sets it `seconds` from the true time; a program sees that within two seconds. Given a service, it sends
     * SIGHUP until a line of the log bears the new time.
     */
    async jump(seconds, service = undefined) {
      fs.renameSync(lab.files.file("clock.new", `${seconds < 0 ? "" : "+"}${seconds}\n`), file);
      if (!service) return;
      const from = service.stderr.length;
      let asked = 0;
      await eventually(() => {
        const stamps = service.stderr.slice(from).match(/^\d{4}-\S+Z/gm) ?? [];
        if (stamps.some((stamp) => Math.abs((Date.parse(stamp) - Date.now()) / 1000 - seconds) < 30)) {
          return true;
        }
        if (performance.now() - asked < 400) return false;
        asked = performance.now();
        service.signal("SIGHUP");
      }, () => `a time ${seconds} s from now in:\n${service.stderr}`);
    },
  };
}
