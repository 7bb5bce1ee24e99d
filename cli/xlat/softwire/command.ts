import type { Parser } from "../../framework/command.ts";
import * as br from "./br.ts";
import * as ce from "./ce.ts";
import * as nat44 from "./nat44.ts";

export function register(xlat: Parser): void {
  for (const command of [ce, br, nat44]) command.register(xlat);
}
