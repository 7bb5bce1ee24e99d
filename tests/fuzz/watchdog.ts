// A thread that ends the process when one input hangs or eats memory, since the fuzzing thread then cannot.
import { Buffer } from "node:buffer";
import { existsSync, readFileSync, writeSync } from "node:fs";
import process from "node:process";
import { isMainThread, Worker, workerData } from "node:worker_threads";

// Neither counts time spent stopped or waiting for a processor, so that a busy machine is not taken for a hang.
const MOST_CPU_SECONDS = 10;
const MOST_ASLEEP_SECONDS = 100;
const MOST_RESIDENT_MB = 1500;
const [INDEX, LENGTH, IS_TEXT] = [0, 1, 2];

function describe({ label, fields, bytes }, fault) {
  const input = Buffer.from(bytes.slice(0, fields[LENGTH]));
  const shown = fields[IS_TEXT] ? JSON.stringify(input.toString("utf16le")) : input.toString("hex");
  return `FAILED ${label} at index ${fields[INDEX]}: ${fault}\nThe last input: ${shown}\n` +
    `To repeat: npm run fuzz -- ${label} --inputs ${fields[INDEX] + 1}\n`;
}

/** `label` is the target's name and seed, as arguments. */
export function startWatchdog(label) {
  const fields = new Int32Array(new SharedArrayBuffer(12));
  const shared = { label, fields, bytes: new Uint8Array(new SharedArrayBuffer(1 << 20)) };
  const buffer = Buffer.from(shared.bytes.buffer);
  const worker = new Worker(new URL(import.meta.url), { workerData: shared });
  const original = () => buffer.subarray(0, fields[LENGTH]);
  return {
    /** Records an input, and returns a function that gives it as it was, even if the target changes it. */
    watch(index, input) {
      fields[INDEX] = index;
      fields[IS_TEXT] = typeof input === "string";
      if (fields[IS_TEXT]) {
        fields[LENGTH] = buffer.write(input, "utf16le");
        return () => input;
      }
      shared.bytes.set(input);
      fields[LENGTH] = input.length;
      return original;
    },
    describe: (fault) => describe(shared, fault),
    [Symbol.asyncDispose]: () => worker.terminate(),
  };
}

if (!isMainThread) {
  const cpuSeconds = () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6;
  const isRunnable = () => existsSync("/proc/self") && /\) R /.test(readFileSync("/proc/self/stat", "utf8"));
  const fail = (fault) => {
    writeSync(2, describe(workerData, fault));
    process.kill(process.pid, "SIGKILL");
  };
  let last = {};
  setInterval(() => {
    const index = workerData.fields[INDEX];
    if (index !== last.index) last = { index, cpu: cpuSeconds(), ticks: 0 };
    else if (!isRunnable()) last.ticks++;
    if (cpuSeconds() - last.cpu > MOST_CPU_SECONDS || last.ticks > MOST_ASLEEP_SECONDS * 4) fail("it hangs");
    if (process.memoryUsage.rss() > MOST_RESIDENT_MB * 1e6) fail(`it uses over ${MOST_RESIDENT_MB} MB`);
  }, 250);
}
