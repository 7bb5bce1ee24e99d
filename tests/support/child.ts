import { spawn } from "node:child_process";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

/** Polls until `probe` gives something truthy, and returns that. */
export async function eventually(probe, describe = () => probe.toString()) {
  for (const deadline = performance.now() + 30_000;;) {
    // Only a probe that begins after the deadline is the last, since this thread may have been held up until then.
    const isLast = performance.now() > deadline;
    if (isLast) await sleep(100);
    const result = await probe();
    if (result) return result;
    if (isLast) throw new Error(`timed out waiting for ${describe()}`);
    await sleep(20);
  }
}

/** A program running in the background. With `await using`, it is killed at the end of the scope. */
export class Child {
  stdout = "";
  stderr = "";
  status = undefined;

  constructor([program, ...args], options = {}) {
    this.process = spawn(program, args, {
      stdio: ["ignore", "pipe", "pipe"],
      ...options,
      env: { ...process.env, ...options.env },
    });
    this.pid = this.process.pid;
    for (const name of ["stdout", "stderr"]) {
      this.process[name].setEncoding("utf8").on("data", (text) => this[name] += text);
    }
    this.closed = new Promise((resolve, reject) => {
      this.process.on("error", reject).on(
        "close",
        (status, signal) => resolve(this.status = status ?? signal),
      );
    });
  }

  /** Waits until it has printed something that matches. */
  prints(pattern) {
    return this.#waitFor(pattern, () => this.stdout + this.stderr);
  }

  /** Its `prints` looks only at what comes from now on, so that no earlier line passes for the awaited one. */
  mark(streams = ["stdout", "stderr"]) {
    const lengths = streams.map((name) => this[name].length);
    const since = () => streams.map((name, at) => this[name].slice(lengths[at])).join("");
    return { prints: (pattern) => this.#waitFor(pattern, since) };
  }

  async #waitFor(pattern, printed) {
    const describe = () => `${pattern} in:\n${printed()}`;
    await eventually(() => pattern.test(printed()) || this.status !== undefined, describe);
    if (!pattern.test(printed())) throw new Error(`it ended with ${this.status} before ${describe()}`);
    return this;
  }

  /** Waits for it to end, and returns its exit status or signal. */
  async ends() {
    await eventually(() => this.status !== undefined, () => `the end of:\n${this.stdout}${this.stderr}`);
    return this.status;
  }

  signal(name) {
    try {
      // Not the child's own `kill`, which Deno obeys only once.
      if (this.process.exitCode === null && this.process.signalCode === null) process.kill(this.pid, name);
    } catch (error) {
      // Deno reaps a child some time before it sets `exitCode`.
      if (error.code !== "ESRCH") throw error;
    }
    return this;
  }

  async [Symbol.asyncDispose]() {
    await this.signal("SIGKILL").closed;
  }
}
