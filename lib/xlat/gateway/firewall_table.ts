import { OwnTable } from "../../os/nftables.ts";

/** A device's nftables table. It is rewritten only when its rules change, since that empties its sets and counters. */
export class FirewallTable {
  readonly #family: "ip" | "ip6" | "inet";
  readonly #name: string;
  #table: OwnTable | undefined;
  #body = "";

  constructor(family: "ip" | "ip6" | "inet", tun: string) {
    this.#family = family;
    this.#name = `natkit-${tun}`;
  }

  get body(): string {
    return this.#body;
  }

  /** Without rules there is no table. */
  set(body: string): void {
    if (body === "") {
      const table = this.#table;
      [this.#table, this.#body] = [undefined, ""];
      table?.remove();
    } else if (body !== this.#body) {
      (this.#table ??= new OwnTable(this.#family, this.#name)).replace(body);
      this.#body = body;
    }
  }

  counted(counter: string): number {
    return this.#body === "" ? 0 : this.#table?.counted(counter) ?? 0;
  }
}
