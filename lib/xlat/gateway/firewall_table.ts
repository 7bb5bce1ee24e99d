import { OwnTable } from "../../os/nftables.ts";

export const [TABLE_PREFIX, BACKSTOP_SUFFIX] = ["natkit-", "/backstop"];

/** A device's nftables table. It is rewritten only when its rules change, since that empties its sets and counters. */
export class FirewallTable {
  readonly #family: "ip" | "ip6" | "inet";
  readonly #name: string;
  readonly #outlasts: boolean;
  /** Whether the table of a killed run may be there. */
  #mayBeLeft: boolean;
  #table: OwnTable | undefined;
  #body = "";

  /**
   * A `backstop` is a second table, for the rules that must hold after SIGKILL. The first is still needed, since
   * "nft flush ruleset" spares only the tables that go with their process.
   */
  constructor(family: "ip" | "ip6" | "inet", tun: string, role: "main" | "backstop" = "main") {
    this.#outlasts = this.#mayBeLeft = role === "backstop";
    this.#family = family;
    this.#name = TABLE_PREFIX + tun + (this.#outlasts ? BACKSTOP_SUFFIX : "");
  }

  get body(): string {
    return this.#body;
  }

  /** Without rules there is no table. */
  set(body: string): void {
    if (body === "") {
      const table = this.#mayBeLeft ? this.#open() : this.#table;
      [this.#table, this.#body, this.#mayBeLeft] = [undefined, "", false];
      table?.remove();
    } else if (body !== this.#body) {
      this.#open().replace(body);
      this.#body = body;
    }
  }

  counted(counter: string): number {
    return this.#body === "" ? 0 : this.#table?.counted(counter) ?? 0;
  }

  #open(): OwnTable {
    return this.#table ??= new OwnTable(this.#family, this.#name, { outlasts: this.#outlasts });
  }
}
