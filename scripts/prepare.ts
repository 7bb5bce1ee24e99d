// npm runs this before it packs natkit, also when it installs from a git URL.
import { spawnSync } from "node:child_process";
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from "node:fs";
import { basename, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

const root = realpathSync(fileURLToPath(new URL("..", import.meta.url)));

// To prepare a git package, npm runs `npm install` in a temporary clone. Under `npm install -g` that inner
// run is global too, and replaces the directory being installed with a link to the clone, which npm then
// deletes. This puts the directory back. `bundleDependencies` in package.json is the other half: it makes
// npm unpack natkit before its dependencies, so that none of them is lost with the directory.
const prefix = process.env.npm_config_global_prefix;
if (prefix !== undefined && basename(root).startsWith("git-clone")) {
  const installed = join(prefix, process.platform === "win32" ? "" : "lib", "node_modules", "natkit");
  if (existsSync(installed) && lstatSync(installed).isSymbolicLink() && realpathSync(installed) === root) {
    unlinkSync(installed);
    mkdirSync(installed);
  }
}

process.exit(
  spawnSync(process.execPath, [join(root, "scripts/build.ts"), "library"], { stdio: "inherit" }).status ?? 1,
);
