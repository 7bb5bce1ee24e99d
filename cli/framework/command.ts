import process from "node:process";
import { type Command, Option } from "@commander-js/extra-typings";
import { invalidInput } from "../../lib/base/errors.ts";
import {
  flagName,
  type Given,
  type Resolved,
  resolveSettings,
  type Setting,
  type Settings,
  type Source,
  toggle,
  withSecretFiles,
} from "./settings.ts";

/** Commander's parser. Option types come from settings, so its own type parameters carry nothing. */
export type Parser = Command;

export interface Topic {
  readonly name: string;
  /** One line, for the parent's list of commands. */
  readonly summary: string;
  /** A paragraph for this command's own help. */
  readonly description?: string;
  /** Lines that work when pasted. They end the help. */
  readonly examples: readonly string[];
}

export interface CommandSpec<S extends Settings> extends Topic {
  /** Help by commander's syntax: `<required>`, `[optional]`, `[many...]`. */
  readonly operands?: Readonly<Record<string, string>>;
  readonly settings: S;
  /** Returns the exit status, or nothing for 0. */
  run(settings: Resolved<S>, operands: readonly string[]): Promise<number | void> | number | void;
}

const LONGEST_PLACEHOLDER = 30;

export const DEBUG = toggle("show stack traces and debug logs");

/** What each of commander's options was made from. */
export const settingsByOption = new WeakMap<object, Setting<unknown>>();

/** Adds a command that only holds other commands. */
export function addGroup(parent: Parser, topic: Topic): Parser {
  const command: Parser = parent.command(topic.name);
  return describe(command, topic);
}

export function addCommand<S extends Settings>(parent: Parser, spec: CommandSpec<S>): Parser {
  return addRawCommand(
    parent,
    spec,
    (flags, operands) => spec.run(resolveSettings(spec.settings, [flags]), operands),
  );
}

/** Adds a command that gets its flags unparsed, to combine them with other sources itself. */
export function addRawCommand(
  parent: Parser,
  spec: Omit<CommandSpec<Settings>, "run">,
  run: (flags: Source, operands: readonly string[]) => Promise<number | void> | number | void,
): Parser {
  const command = addGroup(parent, spec);
  for (const [syntax, help] of Object.entries(spec.operands ?? {})) command.argument(syntax, help);

  const flags = new Map<string, Given[]>();
  for (const [key, setting] of Object.entries({ ...withSecretFiles(spec.settings), debug: DEBUG })) {
    const option = createOption(key, setting);
    command.addOption(option).on(`option:${option.name()}`, (text?: string) => {
      const given = flags.get(key) ?? [];
      given.push({ text: text ?? "true", origin: `--${flagName(key)}` });
      flags.set(key, given);
    });
  }
  command.hook("preSubcommand", (_, subcommand) => {
    const stray = [...flags.keys()].find((key) => key !== "debug");
    if (stray === undefined) return;
    throw invalidInput(
      `--${flagName(stray)} comes before "${subcommand.name()}", where it has no effect`,
      `Put the options after "${subcommand.name()}".`,
    );
  });
  return command.action(async () => {
    process.exitCode = await run(flags, command.args) ?? 0;
  });
}

export function describe(command: Parser, topic: Topic): Parser {
  return command.summary(topic.summary).description(topic.description ?? topic.summary)
    .addHelpText("after", `\nExamples:\n${topic.examples.map((line) => `  ${line}`).join("\n")}`);
}

function createOption(key: string, setting: Setting<unknown>): Option {
  const { type, short, fallback } = setting;
  const notes = setting.requiredLike !== undefined
    ? " (required)"
    : setting.repeats
    ? " (repeatable)"
    : type && fallback !== undefined
    ? ` (default: ${type.format(fallback)})`
    : "";
  // One long list of choices would push every description in the help off the screen.
  const longChoices = type && type.placeholder.length > LONGEST_PLACEHOLDER && type.choices?.join(", ");
  const value = type ? ` <${longChoices ? "CHOICE" : type.placeholder}>` : "";
  const help = `${setting.help}${longChoices ? `: ${longChoices}` : ""}${notes}`;
  const option = new Option(`${short ? `-${short}, ` : ""}--${flagName(key)}${value}`, help) as Option;
  // Set directly, the choices reach completion without commander validating them its own way.
  if (type?.choices) option.argChoices = [...type.choices];
  settingsByOption.set(option, setting);
  return option;
}
