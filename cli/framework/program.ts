import { Command, CommanderError } from "@commander-js/extra-typings";
import { invalidInput } from "../../lib/base/errors.ts";
import { DEBUG, describe, type Parser, type Topic } from "./command.ts";
import { writeErr, writeOut } from "./output.ts";

/** The root command. Its output and error handling are inherited by every command added later. */
export function createProgram(topic: Topic, version: string): Parser {
  const program: Parser = new Command(topic.name);
  program
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ writeOut, writeErr, outputError: () => {} })
    .configureHelp({ minWidthToWrap: 30, optionDescription: (option) => option.description })
    .helpOption("-h, --help", "show this help")
    .version(version, "-V, --version", "print the version")
    .option("--debug", DEBUG.help);
  return describe(program, topic);
}

/** Runs the command that `args` name, and gives commander's complaints the shape of our own errors. */
export async function runProgram(program: Parser, args: readonly string[]): Promise<void> {
  try {
    await program.parseAsync(args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return;
    const seeHelp = `Run "${commandPath(program, args)} --help" for usage and examples.`;
    if (error.code === "commander.help") throw invalidInput("a command is missing", seeHelp);
    const [, message, suggestion] = /^(?:error: )?(.*?)(?:\n\((Did you mean .*)\))?$/s.exec(error.message) ??
      [];
    throw invalidInput(message, suggestion ?? seeHelp);
  }
}

function commandPath(command: Parser, args: readonly string[]): string {
  const next = command.commands.find((child) => [child.name(), ...child.aliases()].includes(args[0]));
  return next ? `${command.name()} ${commandPath(next as Parser, args.slice(1))}` : command.name();
}
