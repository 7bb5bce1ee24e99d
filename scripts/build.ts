// `build.ts executable [FILE]` compiles natkit. `build.ts library` writes the JavaScript that Deno needs,
// since it strips no types inside node_modules.
import { spawnSync } from "node:child_process";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const [target, output] = process.argv.slice(2);

const TARGETS: Readonly<Record<string, readonly string[]>> = {
  executable: [
    "--compile",
    "--minify",
    "--bytecode",
    "--format=esm",
    "--splitting",
    // A program run as root must not take settings or code from the directory it is started in.
    "--no-compile-autoload-dotenv",
    "--no-compile-autoload-bunfig",
    `--outfile=${output ? resolve(output) : "dist/natkit"}`,
    "cli/main.ts",
    "lib/xlat/userspace/worker.ts",
    "lib/turn/driver/worker.ts",
    "lib/os/readiness_worker.ts",
  ],
  library: ["--target=node", "--packages=external", "--outfile=dist/mod.js", "mod.ts"],
};

if (!Object.hasOwn(TARGETS, target)) throw new Error(`the target is ${Object.keys(TARGETS).join(" or ")}`);
// To stderr, because `npm pack` prints the name of its tarball on stdout.
const build = spawnSync(process.execPath, ["build", ...TARGETS[target]], {
  cwd: root,
  stdio: ["ignore", 2, 2],
});
process.exit(build.status ?? 1);
