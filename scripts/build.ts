// `build.ts executable [FILE]` compiles natkit. `build.ts library` writes the JavaScript that Deno needs,
// since it strips no types inside node_modules. It runs on Bun.
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

interface PluginBuilder {
  onLoad(
    which: { filter: RegExp },
    load: (module: { path: string }) => { contents: string; loader: "js" },
  ): void;
}

/** Commander loads child_process for external subcommands. We have none, and it slows every start. */
const lazyChildProcess = {
  name: "lazy-child-process",
  setup(builder: PluginBuilder): void {
    builder.onLoad({ filter: /commander[\\/]lib[\\/]command\.js$/ }, ({ path }) => {
      const eager = "require('node:child_process')";
      return {
        loader: "js",
        contents: readFileSync(path, "utf8").replace(eager, `{ get spawn() { return ${eager}.spawn; } }`),
      };
    });
  },
};

/** Ink can connect to React's developer tools, which we do not install. */
const withoutDevtools = {
  name: "without-devtools",
  setup(builder: PluginBuilder): void {
    builder.onLoad({ filter: /ink[\\/]build[\\/]devtools\.js$/ }, () => ({ loader: "js", contents: "" }));
  },
};

const [target, output] = process.argv.slice(2);
const outfile = output ? resolve(output) : "dist/natkit";

const TARGETS: Readonly<Record<string, object>> = {
  executable: {
    entrypoints: [
      "cli/main.ts",
      "lib/xlat/userspace/worker.ts",
      "lib/turn/driver/worker.ts",
      "lib/os/readiness_worker.ts",
    ],
    // A program run as root must not take settings or code from the directory it is started in.
    compile: { outfile, autoloadDotenv: false, autoloadBunfig: false },
    minify: true,
    bytecode: true,
    format: "esm",
    splitting: true,
    define: { "process.env.NODE_ENV": '"production"' },
    plugins: [lazyChildProcess, withoutDevtools],
  },
  library: { entrypoints: ["mod.ts"], outdir: "dist", target: "node", packages: "external" },
};

if (!Object.hasOwn(TARGETS, target)) throw new Error(`the target is ${Object.keys(TARGETS).join(" or ")}`);
process.chdir(fileURLToPath(new URL("..", import.meta.url)));
await (globalThis as unknown as { Bun: { build(options: object): Promise<unknown> } }).Bun.build(
  TARGETS[target],
);
// To stderr, because `npm pack` prints the name of its tarball on stdout.
console.error(`built ${target === "library" ? "dist/mod.js" : outfile}`);
