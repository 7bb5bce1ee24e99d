import { invalidInput } from "../../lib/base/errors.ts";
import { parseDecimal, quote } from "../../lib/base/text.ts";

/** How one kind of option value is read from text and written back. */
export interface ValueType<T> {
  /** Stands for the value in help. */
  readonly placeholder: string;
  /** Throws an `invalid-input` error that names the text. */
  parse(text: string): T;
  /** The form `--check` prints; parsing it gives the value again. */
  format(value: T): string | number;
  readonly choices?: readonly string[];
  /** A path completes as a file name, and in a configuration file is relative to that file. */
  readonly isPath?: boolean;
}

/** Text that is not checked here. */
export function text(placeholder: string): ValueType<string> {
  return { placeholder, parse: (value) => value, format: (value) => value };
}

export function path(placeholder = "FILE"): ValueType<string> {
  return {
    ...text(placeholder),
    isPath: true,
    parse(value) {
      if (value === "") throw invalidInput("the path is empty", "Name a file.");
      return value;
    },
  };
}

export function integer(lowest: number, highest: number, placeholder = "N"): ValueType<number> {
  return {
    placeholder,
    format: (value) => value,
    parse(value) {
      const number = parseDecimal(value, lowest, highest);
      if (number !== undefined) return number;
      throw invalidInput(
        `${quote(value)} is not a whole number from ${lowest} to ${highest}`,
        "Give a decimal number in that range.",
      );
    },
  };
}

/** One of a few words, in any letter case. */
export function choice<const Word extends string>(...choices: readonly Word[]): ValueType<Word> {
  return {
    placeholder: choices.join("|"),
    choices,
    format: (value) => value,
    parse(value) {
      const word = choices.find((candidate) => candidate.toLowerCase() === value.toLowerCase());
      if (word !== undefined) return word;
      throw invalidInput(`${quote(value)} is not one of the choices`, `Use one of: ${choices.join(", ")}.`);
    },
  };
}
