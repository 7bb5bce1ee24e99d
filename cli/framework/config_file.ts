import { dirname, resolve } from "node:path";
import { invalidInput } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { closest, quote } from "../../lib/base/text.ts";
import { parseToml } from "../../lib/base/toml.ts";
import { flagName, type Given, type Setting, type Settings, type Source } from "./settings.ts";

/** Reads a TOML file whose keys are long flags, in any letter case and with `-` or `_`. */
export function readConfigFile(file: string, settings: Settings): Source {
  const text = readTextFile(file);
  const lines = text.split("\n");
  const keysByName = new Map(Object.keys(settings).map((key) => [flagName(key).replaceAll("_", "-"), key]));
  const source = new Map<string, readonly Given[]>();

  for (const [written, value] of Object.entries(parseToml(file, text))) {
    const keyLine = Math.max(0, lines.findIndex((line) => definesKey(line, written)));
    const origin = `${file} line ${keyLine + 1}`;
    const name = written.toLowerCase().replaceAll("_", "-");
    // `routes = false` says the same as `no-routes = true`.
    const inverted = typeof value === "boolean" && !keysByName.has(name);
    const key = keysByName.get(inverted ? `no-${name}` : name);
    if (key === undefined) throw unknownKey(origin, written, closest(name, keysByName.keys()));
    if (source.has(key)) {
      throw invalidInput(`${origin}: ${flagName(key)} is set twice`, "Keep one of the two.");
    }

    let line = keyLine;
    const items = itemsOf(inverted ? !value : value, settings[key], `${origin}: ${name}`);
    source.set(
      key,
      items.map((item) => {
        line = lineHolding(lines, item, line);
        const isRelative = settings[key].type?.isPath && item !== "" && item !== "-";
        return { text: isRelative ? resolve(dirname(file), item) : item, origin: `${file} line ${line + 1}` };
      }),
    );
  }
  return source;
}

function definesKey(line: string, key: string): boolean {
  return /^\s*\[*\s*["']?([^\s"'=\].]+)/.exec(line)?.[1] === key;
}

/** The parser keeps no positions, so an item of a list is found again by its quoted text. */
function lineHolding(lines: readonly string[], item: string, from: number): number {
  for (let line = from; line < lines.length; line++) {
    const code = lines[line].trimStart();
    if (line > from && /^[\w-]+\s*=/.test(code)) break;
    if (!code.startsWith("#") && (code.includes(`"${item}"`) || code.includes(`'${item}'`))) return line;
  }
  return from;
}

function itemsOf(value: unknown, setting: Setting<unknown>, subject: string): string[] {
  if (setting.type === undefined) {
    if (typeof value === "boolean") return [String(value)];
    throw invalidInput(`${subject} must be true or false`, "Write true or false, without quotes.");
  }
  const items: unknown[] = Array.isArray(value) && setting.repeats ? value : [value];
  if (items.every((item) => typeof item === "string" || typeof item === "number")) return items.map(String);
  const example = `"${setting.type.placeholder}"`;
  throw invalidInput(
    `${subject} must be ${setting.repeats ? "a list of values" : "a single value"}`,
    `Write it as ${setting.repeats ? `[${example}, ...]` : example}.`,
  );
}

function unknownKey(origin: string, written: string, suggestion: string | undefined): Error {
  return invalidInput(
    `${origin}: unknown key ${quote(written)}`,
    suggestion ? `Did you mean ${suggestion}?` : "The keys are the long flags in --help, in no [section].",
  );
}
