// Starts a program in a network namespace of its own, without root where user namespaces are allowed.
//
// Only a process with one thread can enter a user namespace, and the child of a JavaScript runtime cannot
// safely run JavaScript before it execs. So the child's few steps are libc calls, chained by makecontext(3).
import { writeFileSync } from "node:fs";
import { constants } from "node:os";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { addressOf, cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, openLibc } from "./libc.ts";
import { CLONE_NEWNET } from "./namespace.ts";
import { PR_SET_PDEATHSIG } from "./parent.ts";

const CLONE_NEWUSER = 0x10000000;
const WNOHANG = 1;
const CONTEXT_SIZE = 8192;
const STACK_SIZE = 65536;
const WAIT_INTERVAL_MS = 20;

export interface IsolatedProcess {
  readonly pid: number;
  /** The exit status, or 128 plus the signal. */
  readonly exited: Promise<number>;
}

type Step = readonly [name: string, first: number, second?: number, third?: number];

/** The program gets our standard streams, and SIGTERM if we die. Throws a `SystemError` if refused. */
export function spawnIsolated(
  command: readonly string[],
  env: Record<string, string | undefined>,
): IsolatedProcess {
  const c = openLibc({
    dlsym: ["word", "word", "bytes"],
    getcontext: ["int", "word"],
    makecontext: ["int", "word", "word", "int", "word", "word", "word"],
    clone: ["int", "word", "word", "int", "word"],
    waitpid: ["int", "int", "bytes", "int"],
  });
  const alive: ArrayBufferView[] = [];
  const pin = (bytes: ArrayBufferView): number => addressOf(alive[alive.push(bytes) - 1]);
  const pinList = (texts: readonly string[]): number =>
    pin(BigUint64Array.from([...texts.map((text) => BigInt(pin(cString(text)))), 0n]));
  const findFunction = (name: string): number => c.dlsym(0, cString(name));

  // The child waits here until its user is mapped, since exec drops the capabilities of an unmapped one.
  const gate = checked(libc().eventfd(0, O_CLOEXEC));
  const variables = Object.entries(env).flatMap(([name, value]) =>
    value === undefined ? [] : [`${name}=${value}`]
  );
  const steps: Step[] = [
    ["prctl", PR_SET_PDEATHSIG, constants.signals.SIGTERM],
    ["read", gate, pin(new Uint8Array(8)), 8],
    ["execve", pin(cString(command[0])), pinList(command), pinList(variables)],
    ["_exit", 127],
  ];
  const firstStep = steps.reduceRight((next, [name, first, second = 0, third = 0]) => {
    const fields = new BigUint64Array(CONTEXT_SIZE / 8);
    const context = pin(fields);
    checked(c.getcontext(context));
    // uc_link, then uc_stack's base, flags and size.
    fields.set([next, pin(new Uint8Array(STACK_SIZE)), 0, STACK_SIZE].map(BigInt), 1);
    c.makecontext(context, findFunction(name), 3, first, second, third);
    return context;
  }, 0);

  const stackTop = pin(new Uint8Array(STACK_SIZE)) + STACK_SIZE;
  const clone = (flags: number): number =>
    c.clone(findFunction("setcontext"), stackTop, flags | constants.signals.SIGCHLD, firstStep);
  let pid = clone(CLONE_NEWNET);
  if (pid < 0) mapUserToRoot(pid = checked(clone(CLONE_NEWNET | CLONE_NEWUSER)));
  checked(libc().write(gate, pin(BigUint64Array.of(1n)), 8));
  libc().close(gate);
  alive.length = 0;

  const wait = async (): Promise<number> => {
    const status = new Int32Array(1);
    while (checked(c.waitpid(pid, status, WNOHANG)) === 0) await sleep(WAIT_INTERVAL_MS);
    const signal = status[0] & 0x7f;
    return signal === 0 ? (status[0] >> 8) & 0xff : 128 + signal;
  };
  return { pid, exited: wait() };
}

function mapUserToRoot(pid: number): void {
  try {
    writeFileSync(`/proc/${pid}/setgroups`, "deny");
    writeFileSync(`/proc/${pid}/uid_map`, `0 ${process.geteuid?.()} 1`);
    writeFileSync(`/proc/${pid}/gid_map`, `0 ${process.getegid?.()} 1`);
  } catch (error) {
    process.kill(pid, "SIGKILL");
    throw error;
  }
}
