import type { Parser } from "../framework/command.ts";

export function register(_xlat: Parser): void {}
