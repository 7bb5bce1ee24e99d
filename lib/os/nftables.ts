// Commands to the kernel's packet filter, through libnftables(3).
import { messageOf, NatkitError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { cString, type Functions, openLibrary, readCString, type Signature } from "./ffi.ts";
import { libc } from "./libc.ts";
import { withoutSignals } from "./signals.ts";

const SIGNATURES = {
  nft_ctx_new: ["word", "int"],
  nft_ctx_free: ["int", "word"],
  nft_ctx_buffer_output: ["int", "word"],
  nft_ctx_buffer_error: ["int", "word"],
  nft_ctx_get_output_buffer: ["word", "word"],
  nft_ctx_get_error_buffer: ["word", "word"],
  nft_ctx_output_set_flags: ["int", "word", "int"],
  nft_run_cmd_from_buffer: ["int", "word", "bytes"],
} as const satisfies Record<string, Signature>;

const OUTPUT_JSON = 1 << 4;

let library: Functions<typeof SIGNATURES> | undefined;

function libnftables(): Functions<typeof SIGNATURES> {
  libc("nftables");
  try {
    return library ??= openLibrary("libnftables.so.1", SIGNATURES);
  } catch (cause) {
    const message = `cannot load libnftables: ${messageOf(cause)}`;
    throw new NatkitError("not-found", message, "Install the nftables package.", { cause });
  }
}

/** A device name as an nft string. The language has no escapes, and `*` would make it a pattern. */
export function nftString(text: string): string {
  if (/^[^"\\*\p{C}]+$/u.test(text)) return `"${text}"`;
  throw new NatkitError("unsupported", `nftables cannot name ${quote(text)}`, "Rename it.");
}

/** A base chain. `type` names its hook and priority too. */
export function nftChain(name: string, type: string, rules: readonly string[]): string {
  return `chain ${name} {\ntype ${type};\n${rules.join("\n")}\n}`;
}

/** A connection to nftables in the caller's network namespace. */
export class Nftables {
  readonly #nft = libnftables();
  readonly #context = this.#nft.nft_ctx_new(0);

  constructor() {
    this.#nft.nft_ctx_buffer_output(this.#context);
    this.#nft.nft_ctx_buffer_error(this.#context);
  }

  /** Runs a script as one transaction, and returns what it lists. */
  run(script: string): string {
    const nft = this.#nft;
    // A signal would make it report a failure after the kernel has made the change.
    const status = withoutSignals(() => nft.nft_run_cmd_from_buffer(this.#context, cString(script)));
    const output = readCString(nft.nft_ctx_get_output_buffer(this.#context));
    const errors = readCString(nft.nft_ctx_get_error_buffer(this.#context));
    if (status === 0) return output;
    const reason = /Error: (.*)/.exec(errors)?.[1] ?? errors.trim();
    const message = `nftables refused a command: ${reason}`;
    throw /not permitted/.test(reason)
      ? new NatkitError("permission", message, "Run it as root (sudo), or with the capability CAP_NET_ADMIN.")
      : new NatkitError("failed", message, "Check that the kernel has the nf_tables modules.");
  }

  /**
   * The objects that a `list` command gives, as libnftables-json(5) describes them. List chains and sets,
   * never tables or the ruleset: libnftables 1.0.6 uses freed memory for a table that has one flag.
   */
  list(what: string): Record<string, unknown>[] {
    this.#nft.nft_ctx_output_set_flags(this.#context, OUTPUT_JSON);
    try {
      return (JSON.parse(this.run(`list ${what}`)) as { nftables: Record<string, unknown>[] }).nftables;
    } finally {
      this.#nft.nft_ctx_output_set_flags(this.#context, 0);
    }
  }

  close(): void {
    this.#nft.nft_ctx_free(this.#context);
  }
}

/**
 * A table that lasts as long as this process, and that no one else can flush. Before Linux 5.12 it is an
 * ordinary table, as it is if it `outlasts` the process, and after SIGKILL the next run replaces it.
 */
export class OwnTable {
  /** Its family and name, as commands spell them. */
  readonly id: string;
  readonly nft = new Nftables();
  #flags: string;

  constructor(family: "ip" | "ip6" | "inet", name: string, { outlasts = false } = {}) {
    this.id = `${family} ${name}`;
    this.#flags = outlasts ? "" : "flags owner;";
    // What a killed run left stays in force until there are rules to take its place.
    if (outlasts) return;
    try {
      this.replace("");
    } catch {
      this.#flags = "";
      try {
        this.replace("");
      } catch (error) {
        this.nft.close();
        throw error;
      }
    }
  }

  /** Replaces all that is in the table, in one step. */
  replace(body: string): void {
    const table = `table ${this.id} { ${this.#flags}`;
    // Deleting needs a table to delete, and one left by an earlier run cannot gain the flag.
    const exists = this.nft.run("list tables").split("\n").includes(`table ${this.id}`);
    try {
      this.nft.run(`${exists ? `delete table ${this.id}\n` : ""}${table}\n${body}\n}`);
    } catch (cause) {
      // Listing took the same privilege, so it is the table's owner that forbids this.
      if (!exists || !(cause instanceof NatkitError) || cause.code !== "permission") throw cause;
      const message = `another process owns the nftables table ${this.id}`;
      throw new NatkitError("in-use", message, 'Stop that one first; "natkit status" shows it.', { cause });
    }
  }

  /** The packets that a named counter has seen. */
  counted(name: string): number {
    return Number(/packets (\d+)/.exec(this.nft.run(`list counter ${this.id} ${name}`))?.[1]);
  }

  remove(): void {
    try {
      this.nft.run(`add table ${this.id} { ${this.#flags} }\ndelete table ${this.id}`);
    } finally {
      this.nft.close();
    }
  }
}
