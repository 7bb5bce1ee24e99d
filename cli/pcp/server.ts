import type { Parser } from "../framework/command.ts";

export function register(_pcp: Parser): void {}
