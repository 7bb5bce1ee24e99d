import type { Parser } from "./framework/command.ts";

/** The commands that run and watch a gateway. */
export const GATEWAY_COMMANDS: [
  string,
  () => Promise<{ register(program: Parser, args: readonly string[]): void }>,
][] = [
  ["xlat", () => import("./xlat/command.ts")],
  ["status", () => import("./status.ts")],
  ["dashboard", () => import("./dashboard/command.ts")],
  ["turn-server", () => import("./turn/server.ts")],
  ["turn-client", () => import("./turn/client.ts")],
  ["demo", () => import("./demo/command.ts")],
];
