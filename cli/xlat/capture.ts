import { closeSync, fstatSync, openSync, readSync, statSync } from "node:fs";
import { invalidInput, locate, NatkitError } from "../../lib/base/errors.ts";
import { fileError, whenReady, writeAll } from "../../lib/base/files.ts";
import { quote } from "../../lib/base/text.ts";
import { openCapture } from "../../lib/ip/pcap/capture.ts";
import { isKnownLink } from "../../lib/ip/pcap/link.ts";
import { PcapWriter } from "../../lib/ip/pcap/pcap.ts";
import { log } from "../../lib/service/log.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { Replay } from "../../lib/xlat/replay.ts";
import type { DatapathSettings } from "../../lib/xlat/userspace/datapath.ts";
import { formatCounters } from "../framework/counter_table.ts";
import { isTerminal, STDOUT, writeErr, writeOut } from "../framework/output.ts";

export interface CaptureJob {
  /** Paths, or `-` for the standard streams. */
  readonly read: string;
  readonly write: string | undefined;
  readonly json: boolean;
  print(line: string): void;
}

const STDIN = 0;

/** Translates a capture as a stream. If it proves damaged, what came before the damage is still written. */
export function translateCapture(job: CaptureJob, { config, explain }: DatapathSettings): void {
  const input = job.read === "-" ? STDIN : onFile("read", job.read, () => openSync(job.read, "r"));
  const origin = job.read === "-" ? "standard input" : job.read;
  const output = new Output(job.write, input);
  // An input that is no capture must not cost the user the file named as output.
  const frames = locate(origin, () =>
    openCapture((into) => {
      // Before waiting on a pipe, pass on what is done.
      output.writer?.flush();
      return onFile("read", origin, () => whenReady(() => readSync(input, into, 0, into.length, null)));
    }));
  const replay = new Replay(config, output.open(), explain);
  const unknownLinks = new Set<number>();
  let readable = 0;
  try {
    for (const iterator = frames[Symbol.iterator]();;) {
      const next = locate(origin, () => iterator.next());
      if (next.done) break;
      if (isKnownLink(next.value.linkType)) readable++;
      else unknownLinks.add(next.value.linkType);
      replay.feed(next.value);
    }
  } finally {
    output.close();
  }

  if (unknownLinks.size > 0) {
    const problem = `${origin}: link type ${[...unknownLinks].join(", ")} is not supported`;
    if (readable === 0) {
      throw new NatkitError("unsupported", problem, "Capture on an Ethernet, raw IP or Linux cooked link.");
    }
    log.warn`${problem}; those frames are counted as dropNotIp`;
  }
  const summary = { packetsIn: replay.packetsIn, packetsOut: replay.packetsOut, counters: replay.counters() };
  if (job.json && !explain) return job.print(JSON.stringify(summary));
  const text = [
    `packets read: ${summary.packetsIn}, ${
      job.write === undefined ? "to send" : "written"
    }: ${summary.packetsOut}`,
    ...formatCounters(summary.counters, XLAT_COUNTERS.descriptions),
  ].join("\n");
  // With --explain, the results are its lines alone.
  if (explain) writeErr(`${text}\n`);
  else job.print(text);
}

class Output {
  writer: PcapWriter | undefined;
  readonly #path: string | undefined;
  #descriptor: number | undefined;

  constructor(path: string | undefined, input: number) {
    this.#path = path;
    if (path === "-" && isTerminal(STDOUT)) {
      throw invalidInput(
        "--write: a capture cannot go to a terminal",
        "Name a file, or pipe it to a program.",
      );
    }
    if (path === undefined || path === "-") return;
    const [from, to] = [
      fstatSync(input),
      onFile("write", path, () => statSync(path, { throwIfNoEntry: false })),
    ];
    if (to?.isFile() && to.dev === from.dev && to.ino === from.ino) {
      throw invalidInput(`--write: ${quote(path)} is the file being read`, "Write to another file.");
    }
  }

  open(): PcapWriter | undefined {
    const path = this.#path;
    if (path === undefined) return undefined;
    if (path === "-") return this.writer = new PcapWriter(writeOut);
    const descriptor = this.#descriptor = onFile("write", path, () => openSync(path, "w"));
    return this.writer = new PcapWriter((bytes) => onFile("write", path, () => writeAll(descriptor, bytes)));
  }

  close(): void {
    this.writer?.flush();
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
  }
}

function onFile<T>(action: "read" | "write", path: string, operation: () => T): T {
  try {
    return operation();
  } catch (cause) {
    throw fileError("failed", action, path, cause);
  }
}
