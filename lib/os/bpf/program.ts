// Loading a traffic-control program, trying it on a packet, and attaching it to a device.
import { constants } from "node:os";
import { NatkitError, systemCode } from "../../base/errors.ts";
import { cString } from "../ffi.ts";
import { checked, libc, SystemError } from "../libc.ts";
import { withoutSignals } from "../signals.ts";
import { assemble, SLOT_SIZE } from "./assembler.ts";
import type { Code } from "./instructions.ts";
import { Attributes, COMMAND, refusal } from "./syscall.ts";

const SCHED_CLS = 3;
const TCX_EGRESS = 47;
/** The kernel keeps the end of a longer log, which is where the reason is. */
const LOG_SIZE = 1 << 18;
const LOAD_ATTEMPTS = 10;

/** What a program returns. `NEXT` leaves the packet to other programs and then to the device. */
export const VERDICT = { NEXT: -1, DROP: 2, REDIRECT: 7 } as const;

class VerifierError extends NatkitError {
  constructor(readonly log: string, cause: unknown) {
    const reason = log.trim().split("\n").filter((line) => !line.startsWith("processed ")).at(-1);
    super(
      "unsupported",
      `the kernel's verifier refused the eBPF program: ${reason}`,
      "Give it CAP_PERFMON as well as CAP_BPF, or use a newer kernel.",
      {
        cause,
      },
    );
  }
}

/** The verifier gives up when a signal is pending, and no mask holds off SIGSTOP or a cgroup's freezer. */
function verify(attributes: Attributes): number {
  for (let attempt = 1;; attempt++) {
    const descriptor = withoutSignals(() => attributes.call(COMMAND.PROG_LOAD));
    const wasStopped = descriptor < 0 && libc().errno() === constants.errno.EAGAIN;
    if (!wasStopped || attempt === LOAD_ATTEMPTS) return descriptor;
  }
}

export interface TestRun {
  readonly verdict: number;
  readonly frame: Uint8Array;
}

export class BpfProgram {
  private constructor(readonly descriptor: number) {}

  static load(name: string, code: Code): BpfProgram {
    const bytes = assemble(code);
    // None of the helpers we call is reserved for programs under the GPL, so no licence is claimed.
    const attributes = new Attributes().u32(0, SCHED_CLS).u32(4, bytes.length / SLOT_SIZE).pointer(8, bytes)
      .pointer(16, cString("")).name(48, name);
    const descriptor = verify(attributes);
    if (descriptor >= 0) return new BpfProgram(descriptor);
    const cause = new SystemError(libc().errno());
    // Logging slows the verifier, so it is asked for only after a refusal.
    const log = new Uint8Array(LOG_SIZE);
    const retried = verify(attributes.u32(24, 1).u32(28, LOG_SIZE).pointer(32, log));
    if (retried >= 0) return new BpfProgram(retried);
    const text = new TextDecoder().decode(log.subarray(0, log.indexOf(0)));
    throw text === "" || systemCode(cause) === "EPERM"
      ? refusal("load an eBPF program", cause)
      : new VerifierError(text, cause);
  }

  /**
   * Runs the program on an Ethernet frame that goes nowhere. The program sees the Ethernet header too.
   * `context` is a `struct __sk_buff`.
   */
  testRun(frame: Uint8Array, context?: Uint8Array): TestRun {
    const output = new Uint8Array(frame.length + 256);
    const attributes = new Attributes().u32(0, this.descriptor).u32(8, frame.length).u32(12, output.length)
      .pointer(16, frame).pointer(24, output);
    if (context) attributes.u32(40, context.length).pointer(48, context);
    checked(attributes.call(COMMAND.PROG_TEST_RUN));
    return { verdict: attributes.read(4) | 0, frame: output.subarray(0, attributes.read(12)) };
  }

  /** A link that runs the program keeps it alive. */
  close(): void {
    libc().close(this.descriptor);
  }
}

/** Runs a program on all that a device sends. The link is never pinned, so it ends with this process. */
export class EgressLink {
  readonly #descriptor: number;

  constructor(program: BpfProgram, deviceIndex: number) {
    const attributes = new Attributes().u32(0, program.descriptor).u32(4, deviceIndex).u32(8, TCX_EGRESS);
    try {
      this.#descriptor = checked(attributes.call(COMMAND.LINK_CREATE));
    } catch (cause) {
      throw refusal("attach an eBPF program by tcx", cause);
    }
  }

  /** Each packet meets either the old program or the new. */
  replace(program: BpfProgram): void {
    try {
      checked(new Attributes().u32(0, this.#descriptor).u32(4, program.descriptor).call(COMMAND.LINK_UPDATE));
    } catch (cause) {
      throw refusal("replace the eBPF program", cause);
    }
  }

  close(): void {
    libc().close(this.#descriptor);
  }
}
