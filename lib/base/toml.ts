import { parse, TomlError } from "smol-toml";
import { invalidInput } from "./errors.ts";

/** Parses TOML, and names the file and line of a fault. */
export function parseToml(file: string, text: string): Record<string, unknown> {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // Only the first line: the rest quotes the file, which may hold secrets.
    const reason = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    throw invalidInput(
      `${file} line ${error.line}: not valid TOML: ${reason}`,
      'Write each setting as key = "value", with quotes round text and [brackets] round a list.',
    );
  }
}
