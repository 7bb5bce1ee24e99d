import { parseDecimal, quote } from "../base/text.ts";
import { Fault } from "./faults.ts";
import type { Protocol } from "./mapping.ts";

/** The arguments of a call. Each reader throws error 402 for a value it cannot take. */
export class Arguments {
  readonly #values: ReadonlyMap<string, string>;

  constructor(values: ReadonlyMap<string, string>) {
    this.#values = values;
  }

  /** As it was sent. An absent argument is empty, as clients mean it. */
  text(name: string): string {
    return this.#values.get(name.toLowerCase()) ?? "";
  }

  #word(name: string): string {
    return this.text(name).trim().toLowerCase();
  }

  #invalid(name: string): never {
    throw new Fault(`${name} is ${quote(this.text(name))}`, 402);
  }

  number(name: string, highest: number, fallback = ""): number {
    return parseDecimal(this.#word(name) || fallback, 0, highest) ?? this.#invalid(name);
  }

  /** 0 is the wildcard. */
  port(name: string): number {
    return this.#word(name) === "*" ? 0 : this.number(name, 65535);
  }

  boolean(name: string, fallback: boolean): boolean {
    const word = this.#word(name);
    if (word === "") return fallback;
    return /^(1|true|yes)$/.test(word) || (/^(0|false|no)$/.test(word) ? false : this.#invalid(name));
  }

  protocol(): Protocol {
    const word = this.#word("NewProtocol");
    return word === "tcp" || word === "udp" ? word : this.#invalid("NewProtocol");
  }

  /** An address or a domain name; empty for the wildcard. */
  host(name: string): string {
    const word = this.#word(name);
    if (word === "" || word === "*" || word === "0.0.0.0") return "";
    return /^\w[\w.-]{0,252}$/.test(word) ? word : this.#invalid(name);
  }
}
