// Runs a calculator over the queries on the command line and on stdin.
import { invalidInput, NatkitError } from "../../lib/base/errors.ts";
import { readLines } from "../../lib/base/lines.ts";
import { printable } from "../../lib/base/text.ts";
import type { Finding } from "../../lib/map/query.ts";
import { painterFor, STDERR, writeErr, writeOut } from "../framework/output.ts";
import type { Calculator } from "./calculator.ts";
import { createPrinter, type OutputChoice, type Printer } from "./formats.ts";
import { Progress } from "./progress.ts";

const STDIN = 0;
const LONGEST_QUERY = 256;
/** Characters of output that are held back before a write. */
const BATCH = 1 << 16;

/** Prints an answer to each query, and returns the exit status: 1 if any has none. */
export function runQueries<Found extends Finding>(
  calculator: Calculator<Found>,
  choice: OutputChoice,
  queries: readonly string[],
): number {
  if (queries.length === 0) {
    throw invalidInput("the query is missing", 'Add one, or "-" to read one from each line of stdin.');
  }
  if (choice.format === "nft" && queries.length > 1) {
    throw invalidInput(`--format nft is one subscriber's rule set, not ${queries.length}`, "Give one query.");
  }
  const run = new Run(
    calculator,
    createPrinter(calculator, choice, queries.length > 1 || queries[0] === "-"),
  );
  for (const query of queries) {
    if (query === "-") run.askEachLine();
    else run.ask(query.trim(), undefined);
    run.flush();
  }
  return run.finish();
}

class Run<Found extends Finding> {
  readonly #calculator: Calculator<Found>;
  readonly #printer: Printer<Found>;
  readonly #remediesGiven = new Set<string>();
  #label: string | undefined;
  #progress: Progress | undefined;
  #output: string;
  #complaints = "";
  #count = 0;
  #failures = 0;

  constructor(calculator: Calculator<Found>, printer: Printer<Found>) {
    this.#calculator = calculator;
    this.#printer = printer;
    this.#output = printer.header ?? "";
  }

  ask(query: string, line: number | undefined): void {
    const number = ++this.#count;
    const found = this.#find(query);
    if (found instanceof NatkitError) {
      this.#failures++;
      this.#output += this.#printer.failure(query.slice(0, LONGEST_QUERY), found.message, number);
      this.#complain(line, found.message, found.remedy);
    } else {
      this.#output += this.#printer.answer(query, found, number);
      if (found.warning !== undefined) this.#complain(line, `warning: ${query}: ${found.warning}`);
    }
    if (this.#output.length + this.#complaints.length > BATCH) this.flush();
  }

  /** Answers are written whenever input runs dry, so that another program can ask and wait. */
  askEachLine(): void {
    const progress = this.#progress = new Progress(STDIN);
    let number = 0;
    try {
      for (const { lines, bytesRead } of readLines(STDIN, "standard input", LONGEST_QUERY)) {
        for (const line of lines) {
          number++;
          const query = line.length > LONGEST_QUERY ? line : queryOnLine(line);
          if (query !== "") this.ask(query, number);
        }
        this.flush();
        progress.update(this.#count, this.#failures, bytesRead);
      }
    } finally {
      progress.clear();
    }
  }

  flush(): void {
    if (this.#output !== "") writeOut(this.#output);
    if (this.#complaints !== "") {
      this.#progress?.clear();
      writeErr(this.#complaints);
    }
    this.#output = this.#complaints = "";
  }

  finish(): number {
    writeOut(this.#printer.footer?.(this.#count) ?? "");
    return this.#failures > 0 ? 1 : 0;
  }

  #find(query: string): Found | NatkitError {
    if (query.length > LONGEST_QUERY) {
      return invalidInput(
        `the query is over ${LONGEST_QUERY} characters long`,
        "Put one query on each line.",
      );
    }
    try {
      return this.#calculator.find(query);
    } catch (error) {
      if (error instanceof NatkitError) return error;
      throw error;
    }
  }

  #complain(line: number | undefined, message: string, remedy?: string): void {
    this.#label ??= painterFor(STDERR)("red", "natkit:");
    this.#complaints += `${this.#label} ${line ? `stdin line ${line}: ` : ""}${printable(message)}\n`;
    // A stream says each remedy once. Some name an address, so the set of those said is bounded.
    if (
      remedy === undefined || (line && (this.#remediesGiven.has(remedy) || this.#remediesGiven.size > 20))
    ) return;
    this.#remediesGiven.add(remedy);
    this.#complaints += `${printable(remedy)}\n`;
  }
}

/** Drops a comment, and the quotes and empty cells that a spreadsheet puts round a column. */
function queryOnLine(line: string): string {
  if (!/[\s#",;]/.test(line)) return line;
  return line.replace(/(^|\s)#.*|"/g, "").replace(/^[\s,;]+|[\s,;]+$/g, "");
}
