// bpf(2), for which libc has no function.
import process from "node:process";
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { addressOf } from "../ffi.ts";
import { libc } from "../libc.ts";

const SYS_BPF = process.arch === "arm64" ? 280 : 321;

export const COMMAND = {
  MAP_CREATE: 0,
  MAP_LOOKUP_ELEM: 1,
  MAP_UPDATE_ELEM: 2,
  MAP_DELETE_ELEM: 3,
  PROG_LOAD: 5,
  PROG_TEST_RUN: 10,
  LINK_CREATE: 28,
  LINK_UPDATE: 29,
} as const;

/** A `union bpf_attr`. */
export class Attributes {
  readonly #bytes = new Uint8Array(128);
  readonly #view = new DataView(this.#bytes.buffer);
  readonly #pointedAt: ArrayBufferView[] = [];

  u32(offset: number, value: number): this {
    this.#view.setUint32(offset, value, true);
    return this;
  }

  /** The array stays alive for as long as these attributes point at it. */
  pointer(offset: number, bytes: ArrayBufferView): this {
    if (this.#pointedAt[offset] === bytes) return this;
    this.#pointedAt[offset] = bytes;
    this.#view.setBigUint64(offset, BigInt(addressOf(bytes)), true);
    return this;
  }

  /** The kernel takes 15 letters, digits, dots and underscores. */
  name(offset: number, name: string): this {
    this.#bytes.set(new TextEncoder().encode(name.replace(/[^\w.]/g, "_").slice(0, 15)), offset);
    return this;
  }

  read(offset: number): number {
    return this.#view.getUint32(offset, true);
  }

  /** Negative on failure, with the cause in `errno`. */
  call(command: number): number {
    return libc("the kernel datapath").syscall(SYS_BPF, command, this.#bytes, this.#bytes.length);
  }
}

/** `action` completes "cannot ...". */
export function refusal(action: string, cause: unknown): NatkitError {
  const message = `cannot ${action}: ${messageOf(cause)}`;
  return systemCode(cause) === "EPERM"
    ? new NatkitError(
      "permission",
      message,
      "Run it as root (sudo), or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN.",
      {
        cause,
      },
    )
    : new NatkitError("unsupported", message, "Use Linux 6.6 or later, built with eBPF.", { cause });
}
