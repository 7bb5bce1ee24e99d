// `signals_trials.ts DIRECTORY`: makes calls that signals can interrupt while many arrive, and prints how each ended.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { openSync } from "node:fs";
import process from "node:process";
import { exit, set32 } from "../../lib/os/bpf/instructions.ts";
import { BpfProgram } from "../../lib/os/bpf/program.ts";
import { FileLock } from "../../lib/os/file_lock.ts";
import { Nftables } from "../../lib/os/nftables.ts";
import { Socket } from "../../lib/os/socket.ts";
import { POLLIN } from "../../lib/os/socket_constants.ts";
import { Spool } from "../../lib/service/spool.ts";
import { eventually } from "../support/child.ts";
import { mustRun } from "../support/cli.ts";

const STORM = `
import os, signal, time
for _ in range(600_000): os.kill(${process.pid}, signal.SIGWINCH); time.sleep(0.0001)`;

function outcome(times, action) {
  try {
    for (let round = 0; round < times; round++) action();
    return "done";
  } catch (error) {
    return error.message;
  }
}

let heard = false;
process.on("SIGWINCH", () => heard = true);
const storm = spawn("python3", ["-c", STORM], { stdio: "ignore" });
await eventually(() => heard);

const directory = process.argv[2];
await once(spawn("flock", [directory, "sh", "-c", "echo held; sleep 0.3"]).stdout, "data");
const lock = outcome(1, () => new FileLock(directory, "directory").own());

mustRun(["mkfifo", `${directory}/log`]);
const spool = new Spool(openSync(`${directory}/log`, "r+"));
spool.write(new Uint8Array(1 << 20));
const flushed = performance.now();
spool.flush(100);
const spoolWaited = performance.now() - flushed > 90;

const nft = new Nftables();
const code = [...Array(20_000).fill(set32("r0", "=", 0)), exit()];
const outcomes = {
  lock,
  spoolWaited,
  socketReady: Socket.wait([[Socket.listen(0, 7), POLLIN]], 100),
  nftables: outcome(500, () => nft.run("add table ip trial")),
  bpf: outcome(3, () => BpfProgram.load("trial", code).close()),
};
heard = false;
console.log(JSON.stringify({ ...outcomes, heard: await eventually(() => heard) }));
storm.kill();
// The spool would wait for its reader for ever.
process.exit(0);
