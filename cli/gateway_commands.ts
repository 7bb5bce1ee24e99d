import type { Parser } from "./framework/command.ts";

/** The commands that run and watch a gateway. */
export const GATEWAY_COMMANDS: [string, () => Promise<{ register(program: Parser): void }>][] = [];
