// A command declares each option once, as a Setting under a camelCase key. Its flag, TOML key, validation,
// help and completion all follow from that.
import process from "node:process";
import { invalidInput, locate } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { path, type ValueType } from "./value_types.ts";

export interface Setting<T> {
  readonly help: string;
  /** Absent for a toggle, which takes no value. */
  readonly type?: ValueType<unknown>;
  readonly repeats?: boolean;
  readonly short?: string;
  /** The value when nobody gives one. */
  readonly fallback: T;
  /** Makes the option mandatory, and is shown as the example when it is missing. */
  readonly requiredLike?: string;
  readonly secret?: boolean;
}

export type Settings = Readonly<Record<string, Setting<unknown>>>;

export type Values<S extends Settings> = { readonly [Key in keyof S]: S[Key]["fallback"] };

/** A value as the user wrote it, and where: a flag, a variable, or a file and line. */
export interface Given {
  readonly text: string;
  readonly origin: string;
}

/** What one place (the flags, a file, the environment) says, by setting key. */
export type Source = ReadonlyMap<string, readonly Given[]>;

export interface Resolved<S extends Settings> {
  readonly values: Values<S>;
  /** Where the value, or one item of a repeated option, came from. Undefined for a default. */
  origin(key: keyof S & string, item?: number): string | undefined;
}

const SECRET_FILE_MEBIBYTES = 16;

export function toggle(help: string, short?: string): Setting<boolean> {
  return { help, short, fallback: false };
}

export function optional<T>(type: ValueType<T>, help: string, short?: string): Setting<T | undefined> {
  return { help, type, short, fallback: undefined };
}

export function defaulted<T>(type: ValueType<T>, fallback: NoInfer<T>, help: string): Setting<T> {
  return { help, type, fallback };
}

export function required<T>(type: ValueType<T>, example: string, help: string): Setting<T> {
  return { help, type, fallback: type.parse(example), requiredLike: example };
}

export function repeated<T>(type: ValueType<T>, help: string): Setting<readonly T[]> {
  return { help, type, repeats: true, fallback: [] };
}

/** Never printed, and also read from `--NAME-file FILE` (a value a line) or `NATKIT_NAME`. */
export function secret<T>(setting: Setting<T>): Setting<T> {
  return { ...setting, secret: true };
}

const flagNames = new Map<string, string>();

/** The long flag without its dashes, which is also the TOML key. */
export function flagName(key: string): string {
  let name = flagNames.get(key);
  if (name === undefined) {
    flagNames.set(
      key,
      name = key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`),
    );
  }
  return name;
}

function variableName(key: string): string {
  return `NATKIT_${flagName(key).replaceAll("-", "_").toUpperCase()}`;
}

/** The declared settings, and beside each secret the option that names a file holding it. */
export function withSecretFiles(settings: Settings): Settings {
  return Object.fromEntries(
    Object.entries(settings).flatMap(([key, setting]): [string, Setting<unknown>][] => {
      if (!setting.secret) return [[key, setting]];
      const help = `read --${flagName(key)} from a file; or set ${variableName(key)}`;
      return [[key, setting], [`${key}File`, optional(path(), help)]];
    }),
  );
}

/** Parses every setting from the first source that has it. A secret falls back on the environment. */
export function resolveSettings<S extends Settings>(settings: S, sources: readonly Source[]): Resolved<S> {
  const chosen = new Map<string, readonly Given[]>();
  const values: Record<string, unknown> = {};
  for (const [key, setting] of Object.entries(settings)) {
    const given = setting.secret
      ? findSecret(key, sources)
      : sources.find((source) => source.has(key))?.get(key);
    chosen.set(key, given ?? []);
    values[key] = parseSetting(key, setting, given ?? []);
  }
  return { values: values as Values<S>, origin: (key, item = 0) => chosen.get(key)?.[item]?.origin };
}

function findSecret(key: string, sources: readonly Source[]): readonly Given[] | undefined {
  const source = sources.find((candidate) => candidate.has(key) || candidate.has(`${key}File`));
  if (source === undefined) {
    const text = process.env[variableName(key)];
    return text ? [{ text, origin: variableName(key) }] : undefined;
  }
  const fromFiles = (source.get(`${key}File`) ?? []).flatMap(({ text: file, origin }) => {
    const lines = locate(origin, () => readTextFile(file, SECRET_FILE_MEBIBYTES)).split("\n")
      .map((text, index) => ({ text, origin: `${file} line ${index + 1}` }))
      .filter(({ text }) => text.trim() !== "");
    if (lines.length === 0) throw invalidInput(`${origin}: ${file} is empty`, "Put the secret in it.");
    return lines;
  });
  return [...source.get(key) ?? [], ...fromFiles];
}

function parseSetting(key: string, setting: Setting<unknown>, given: readonly Given[]): unknown {
  const { type, requiredLike } = setting;
  if (given.length === 0) {
    if (requiredLike === undefined) return setting.fallback;
    const flag = `--${flagName(key)}`;
    throw invalidInput(`${flag} is missing`, `Add it, as in ${flag} ${requiredLike}.`);
  }
  if (type === undefined) return given[0].text === "true";
  if (given.length > 1 && !setting.repeats) {
    throw invalidInput(
      `${given[1].origin}: ${flagName(key)} is given ${given.length} times`,
      "Give it once.",
    );
  }
  const garbled = given.find(({ text }) => text.includes("\ufffd"));
  if (garbled) {
    throw invalidInput(
      `${garbled.origin}: the value is not valid UTF-8 or UTF-16`,
      "Save it in one of those.",
    );
  }
  const parsed = given.map(({ text, origin }) =>
    locate(origin, () => setting.secret ? parseSecret(type, text) : type.parse(text))
  );
  return setting.repeats ? parsed : parsed[0];
}

function parseSecret(type: ValueType<unknown>, text: string): unknown {
  try {
    return type.parse(text);
  } catch {
    // The parser's own message would quote the secret.
    throw invalidInput("the secret value is not valid", `Write it as ${type.placeholder}.`);
  }
}

export type Shown = string | number | boolean | (string | number)[];

/** The values as a configuration file would hold them, with secrets masked and unset options left out. */
export function showSettings<S extends Settings>(settings: S, values: Values<S>): Record<string, Shown> {
  const shown: Record<string, Shown> = {};
  for (const [key, { type, repeats, secret }] of Object.entries(settings)) {
    const value: unknown = values[key];
    if (value === undefined) continue;
    if (type === undefined) {
      shown[flagName(key)] = value === true;
      continue;
    }
    const show = (item: unknown): string | number => secret ? "********" : type.format(item);
    shown[flagName(key)] = repeats && Array.isArray(value) ? value.map(show) : show(value);
  }
  return shown;
}
