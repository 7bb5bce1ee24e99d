import { readdirSync } from "node:fs";
import process from "node:process";
import tab from "@bomb.sh/tab/commander";
import { describe, type Parser, settingsByOption } from "./framework/command.ts";

type Completions = ReturnType<typeof tab>;

export function register(program: Parser): void {
  // The adapter is typed for plain commander; at run time it is the same class.
  const completions = tab(program as unknown as Parameters<typeof tab>[0], {
    completionCommandName: "completions",
  });
  refine(completions, program, []);
  for (const command of program.commands.filter((child) => child.name() === "completions")) {
    describe(command as Parser, {
      name: "completions",
      summary: "print the script that gives a shell tab completion",
      examples: ["source <(natkit completions bash)", "natkit completions fish | source"],
    });
  }
}

function refine(completions: Completions, command: Parser, names: readonly string[]): void {
  const entry = completions.commands.get(names.join(" "));
  // The adapter takes the whole description, which is too long for a menu.
  if (entry) entry.description = command.summary();
  // The generated scripts turn the shell's own file completion off, so path options list files here.
  for (const option of command.options.filter((candidate) => settingsByOption.get(candidate)?.type?.isPath)) {
    const completion = entry?.options.get(option.name());
    if (completion) {
      completion.handler = (offer) =>
        filesBeside(process.argv.at(-1) ?? "").forEach((file) => offer(file, ""));
    }
  }
  for (const child of command.commands) refine(completions, child as Parser, [...names, child.name()]);
}

function filesBeside(word: string): string[] {
  const typed = word.replace(/^--[\w-]+=/, "");
  const directory = typed.slice(0, typed.lastIndexOf("/") + 1);
  try {
    return readdirSync(directory || ".", { withFileTypes: true })
      .map((entry) => `${directory}${entry.name}${entry.isDirectory() ? "/" : ""}`);
  } catch {
    return [];
  }
}
