import { shellQuote } from "../map_calc/escaping.ts";

/** A command that a shell splits into exactly these words. */
export function shellLine(words: readonly string[]): string {
  return words.map((word) => /^[\w./:=,+@%-]+$/.test(word) ? word : shellQuote(word)).join(" ");
}
