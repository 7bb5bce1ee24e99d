import { invalidInput } from "../../lib/base/errors.ts";
import { closest, printable, quote } from "../../lib/base/text.ts";
import type { Finding } from "../../lib/map/query.ts";
import { painterFor, STDOUT } from "../framework/output.ts";
import { flagName, optional, repeated, type Setting, toggle } from "../framework/settings.ts";
import { choice, text } from "../framework/value_types.ts";
import { type Calculator, formatValue, type Value } from "./calculator.ts";
import { csvCell, jsonString, shellQuote } from "./escaping.ts";

export type Format = "text" | "json" | "csv" | "env" | "nft";

export interface OutputChoice {
  readonly json: boolean;
  readonly format: Format | undefined;
  readonly field: readonly string[];
}

/** The output flags of a calculator with these fields. */
export function outputSettings(
  fields: object,
  ...formats: readonly Format[]
): { readonly [Key in keyof OutputChoice]: Setting<OutputChoice[Key]> } {
  const keys = ["query", ...Object.keys(fields)];
  return {
    json: toggle("print a line of JSON for each query"),
    format: optional(
      choice("text", "json", "csv", "env", ...formats),
      "how to print answers (default: text)",
    ),
    field: repeated({ ...text("KEY"), choices: keys }, `print one value alone: ${keys.join(", ")}`),
  };
}

/** The one format that `--json` and `--format` ask for together. */
export function chosenFormat<F extends string>(
  choice: { json: boolean; format?: F },
): F | "json" | undefined {
  const { json, format } = choice;
  if (!json || format === undefined || format === "json") return json ? "json" : format;
  throw invalidInput(`--json contradicts --format ${format}`, "Give one of them.");
}

/** The text for stdout. `number` counts the queries from 1. */
export interface Printer<Found> {
  readonly header?: string;
  answer(query: string, found: Found, number: number): string;
  failure(query: string, reason: string, number: number): string;
  footer?(count: number): string;
}

/** `isMany` says that there may be more than one query. */
export function createPrinter<Found extends Finding>(
  calculator: Calculator<Found>,
  choice: OutputChoice,
  isMany: boolean,
): Printer<Found> {
  const format = chosenFormat(choice);
  if (choice.field.length > 0) {
    if (format === undefined || format === "text") return fieldPrinter(calculator, choice.field, isMany);
    throw invalidInput(`--field prints bare values, so it cannot be ${format}`, "Give --field or a format.");
  }
  if (format === "json") return jsonPrinter(calculator);
  if (format === "csv") return csvPrinter(calculator);
  if (format === "env") return envPrinter(calculator, isMany);
  const { ruleSet, explain, isBrief } = calculator;
  if (format === "nft" && ruleSet) {
    return {
      answer(_, found, number) {
        if (number === 1) return ruleSet(found);
        throw invalidInput(
          "--format nft is one subscriber's rule set, but there are more queries",
          "Give one.",
        );
      },
      failure: () => "",
    };
  }
  const paint = painterFor(STDOUT);
  return {
    answer: (query, found, number) =>
      `${number > 1 && !isBrief ? "\n" : ""}${explain(found, printable(query), paint)}\n`,
    failure: () => isBrief && isMany ? "\n" : "",
  };
}

function fieldPrinter<Found extends Finding>(
  { fields }: Calculator<Found>,
  lists: readonly string[],
  isMany: boolean,
): Printer<Found> {
  const known = ["query", ...Object.keys(fields)];
  const keys = lists.flatMap((list) => list.split(",")).map((name) => {
    const plain = name.replace(/[-_\s]/g, "").toLowerCase();
    const key = known.find((candidate) => candidate.toLowerCase() === plain);
    if (key !== undefined) return key;
    const suggestion = closest(name, known);
    throw invalidInput(
      `--field: ${quote(name)} is not a field`,
      suggestion ? `Did you mean ${suggestion}?` : `Use one of: ${known.join(", ")}.`,
    );
  });
  const getters = keys.map((key) => fields[key] as ((found: Found) => Value) | undefined);
  return {
    answer(query, found) {
      let line = "";
      for (let at = 0; at < getters.length; at++) {
        const get = getters[at];
        line += (get ? formatValue(get(found)) : printable(query)) + (at < getters.length - 1 ? "\t" : "\n");
      }
      return line;
    },
    // A line with no values keeps every later answer beside its own query.
    failure: (query) =>
      isMany ? `${keys.map((key) => key === "query" ? printable(query) : "").join("\t")}\n` : "",
  };
}

function jsonPrinter<Found extends Finding>({ fields }: Calculator<Found>): Printer<Found> {
  const members = Object.entries(fields).map(([key, get]) => ({ start: `,"${key}":`, get }));
  return {
    answer(query, found) {
      let line = `{"query":${jsonString(query)}`;
      for (const { start, get } of members) line += start + JSON.stringify(get(found));
      return `${line}${found.warning === undefined ? "" : `,"warning":${jsonString(found.warning)}`}}\n`;
    },
    failure: (query, reason) => `{"query":${jsonString(query)},"error":${jsonString(reason)}}\n`,
  };
}

/** Prints the query, every field and the error, each of which may be empty. */
function recordPrinter<Found extends Finding>(
  { fields }: Calculator<Found>,
  print: (values: readonly string[], number: number) => string,
): Printer<Found> {
  const getters = Object.values(fields);
  return {
    answer: (query, found, number) =>
      print([query, ...getters.map((get) => formatValue(get(found))), ""], number),
    failure: (query, reason, number) => print([query, ...getters.map(() => ""), reason], number),
  };
}

function recordKeys(fields: object): string[] {
  return ["query", ...Object.keys(fields), "error"];
}

function csvPrinter<Found extends Finding>(calculator: Calculator<Found>): Printer<Found> {
  const row = (values: readonly string[]): string => `${values.map(csvCell).join(",")}\n`;
  return { ...recordPrinter(calculator, row), header: row(recordKeys(calculator.fields)) };
}

/** Every variable is always set, so that none is left over from an earlier `eval`. */
function envPrinter<Found extends Finding>(calculator: Calculator<Found>, isMany: boolean): Printer<Found> {
  const { variablePrefix, fields } = calculator;
  const names = recordKeys(fields).map((key) => flagName(key).replaceAll("-", "_").toUpperCase());
  const assignments = (values: readonly string[], number: number): string => {
    const start = isMany ? `${variablePrefix}_${number}` : variablePrefix;
    return values.map((value, at) => `${start}_${names[at]}=${shellQuote(value)}\n`).join("");
  };
  return {
    ...recordPrinter(calculator, assignments),
    footer: (count) => isMany ? `${variablePrefix}_COUNT=${count}\n` : "",
  };
}
