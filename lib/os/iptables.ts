// Reading the rules of iptables, which has two back ends that can both be in use.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import process from "node:process";
import { NatkitError, systemCode } from "../base/errors.ts";
import type { Family } from "../ip/endpoint.ts";

export interface SavedRules {
  /** The program that changes them. */
  readonly program: string;
  readonly text: string;
}

/** Asking the legacy program instead would load its kernel modules. */
export function hasLegacyTables(family: Family): boolean {
  const file = `/proc/self/net/${family === 4 ? "ip" : "ip6"}_tables_names`;
  return existsSync(file) && readFileSync(file, "utf8") !== "";
}

export function saveIptables(family: Family, backEnd: "nft" | "legacy"): SavedRules {
  const plain = family === 4 ? "iptables" : "ip6tables";
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  for (const program of [`${plain}-${backEnd}`, plain]) {
    const { status, stdout, stderr, error } = spawnSync(`${program}-save`, {
      encoding: "utf8",
      env,
      timeout: 20_000,
      maxBuffer: 1 << 28,
    });
    if (systemCode(error) === "ENOENT") continue;
    if (status !== 0) {
      const reason = error?.message ?? stderr.trim().split("\n")[0];
      throw new NatkitError("failed", `${program}-save failed: ${reason}`, "Run it as root (sudo).");
    }
    if (program !== plain || stdout.includes("(nf_tables)") === (backEnd === "nft")) {
      return { program, text: stdout };
    }
  }
  throw new NatkitError(
    "not-found",
    `${plain}-${backEnd}-save is not installed`,
    "Install the iptables package.",
  );
}
