// Runs a TypeScript file on the pinned Bun, installing the dependencies first on a new machine.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { findBun, handOver } from "../cli/find_bun.mjs";

const root = dirname(dirname(fileURLToPath(import.meta.url)));
const readJson = (...path) => JSON.parse(readFileSync(join(root, ...path), "utf8"));

function isInstalled() {
  const { dependencies, devDependencies } = readJson("package.json");
  return Object.entries({ ...dependencies, ...devDependencies }).every(([name, version]) =>
    existsSync(join(root, "node_modules", name, "package.json")) &&
    readJson("node_modules", name, "package.json").version === version
  );
}

if (!isInstalled()) {
  // Without scripts, or `prepare` would start this file again. Under `npm install -g`, stay local.
  const flags = [
    "--ignore-scripts",
    "--include=dev",
    "--global=false",
    "--dry-run=false",
    "--no-audit",
    "--no-fund",
  ];
  const install = spawnSync("npm", ["ci", ...flags], {
    cwd: root,
    stdio: ["ignore", 2, 2],
    shell: process.platform === "win32",
  });
  if (install.status !== 0) {
    console.error(
      "natkit: npm could not install the dependencies\nFix what it reports above, then try again.",
    );
    process.exit(1);
  }
}
const [script, ...args] = process.argv.slice(2);
handOver(findBun(), [resolve(root, script), ...args], {});
