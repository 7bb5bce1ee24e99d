import { dirname, resolve } from "node:path";
import { invalidInput } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { closest, quote } from "../../lib/base/text.ts";
import { parseToml } from "../../lib/base/toml.ts";
import { flagName, type Given, type Setting, type Settings, type Source } from "./settings.ts";

const MOST_MEBIBYTES = 16;

/** Reads a TOML file whose keys are long flags, in any letter case and with `-` or `_`. */
export function readConfigFile(file: string, settings: Settings): Source {
  return parseConfig(readTextFile(file, MOST_MEBIBYTES), file, settings);
}

export function parseConfig(text: string, file: string, settings: Settings): Source {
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

    const lineOf = itemFinder(lines, keyLine);
    const items = itemsOf(inverted ? !value : value, settings[key], `${origin}: ${name}`);
    source.set(
      key,
      items.map((item) => {
        const line = lineOf(item);
        const isRelative = settings[key].type?.isPath && item !== "" && item !== "-";
        return { text: isRelative ? resolve(dirname(file), item) : item, origin: `${file} line ${line + 1}` };
      }),
    );
  }
  return source;
}

function definesKey(line: string, key: string): boolean {
  return /^[\s[]*["']?([^\s"'=\].]+)/.exec(line)?.[1] === key;
}

/** The parser keeps no positions, so the items of a list are found again, in order, by their quoted text. */
function itemFinder(lines: readonly string[], keyLine: number): (item: string) => number {
  const quoted: (readonly [text: string, line: number])[] = [];
  for (let line = keyLine; line < lines.length; line++) {
    if (line > keyLine && /^\s*[\w-]+\s*=/.test(lines[line])) break;
    for (const [text] of lines[line].matchAll(/"[^"]*"|'[^']*'|#.*/g)) quoted.push([text.slice(1, -1), line]);
  }
  let next = 0;
  return (item) => {
    while (next < quoted.length && quoted[next][0] !== item) next++;
    return quoted[next++]?.[1] ?? keyLine;
  };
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
