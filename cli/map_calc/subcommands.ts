import type { Parser } from "../framework/command.ts";
import { registerEmbedding } from "./embed.ts";
import { registerNat44 } from "./nat44.ts";
import { registerOpenWrt } from "./openwrt.ts";
import { registerPlan } from "./plan.ts";
import { registerSuffix } from "./suffix.ts";

export function registerSubcommands(parent: Parser): void {
  registerEmbedding(parent);
  registerPlan(parent);
  registerSuffix(parent);
  registerNat44(parent);
  registerOpenWrt(parent);
}
