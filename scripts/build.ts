// `build.ts executable [FILE]` compiles natkit, and `build.ts platforms [PLATFORM...]` does so for other systems.
// `build.ts library` writes the JavaScript that Deno needs, since it strips no types inside node_modules,
// and the declarations. It runs on Bun.
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { PLATFORMS, withRuntimeFor } from "./platforms.ts";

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

async function build(options: object, result: string): Promise<void> {
  await (globalThis as unknown as { Bun: { build(options: object): Promise<unknown> } }).Bun.build(options);
  // To stderr, because `npm pack` prints the name of its tarball on stdout.
  console.error(`built ${result}`);
}

function compile(outfile: string, foreign?: { target: string; executablePath: string }): Promise<void> {
  return build({
    entrypoints: [
      "cli/main.ts",
      "lib/xlat/userspace/worker.ts",
      "lib/turn/driver/worker.ts",
      "lib/os/readiness_worker.ts",
    ],
    // A program run as root must not take settings or code from the directory it is started in.
    compile: { outfile, autoloadDotenv: false, autoloadBunfig: false, ...foreign },
    minify: true,
    // Bytecode only speeds up the start, so it is left out where the build cannot try it.
    bytecode: foreign === undefined,
    format: "esm",
    splitting: true,
    define: { "process.env.NODE_ENV": '"production"' },
    plugins: [lazyChildProcess, withoutDevtools],
  }, outfile);
}

/** Given the source instead, a project's compiler would check all of it by that project's options. */
function declare(outDir: string): void {
  rmSync(outDir, { recursive: true, force: true });
  const options = "--ignoreConfig --declaration --emitDeclarationOnly --noCheck --strict --target esnext " +
    "--module nodenext --types node --rootDir .";
  const tsc = ["node_modules/typescript/bin/tsc", "mod.ts", ...options.split(" "), "--outDir", outDir];
  execFileSync("node", tsc, { stdio: ["ignore", 2, 2] });
  console.error(`built ${outDir}`);
}

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

const [target, ...args] = process.argv.slice(2);
const outfile = args[0] ? resolve(args[0]) : "dist/natkit";
process.chdir(fileURLToPath(new URL("..", import.meta.url)));

if (target === "executable") await compile(outfile);
else if (target === "library") {
  await build(
    { entrypoints: ["mod.ts"], outdir: "dist", target: "node", packages: "external" },
    "dist/mod.js",
  );
  declare("dist/types");
} else if (target === "platforms") {
  if (!args.every((name) => PLATFORMS.includes(name))) refuse(`The platforms are: ${PLATFORMS.join(", ")}.`);
  for (const platform of args.length > 0 ? args : PLATFORMS) {
    const file = `dist/natkit-${platform}${platform.startsWith("windows") ? ".exe" : ""}`;
    await withRuntimeFor(
      platform,
      (executablePath) => compile(file, { target: `bun-${platform}`, executablePath }),
    );
  }
} else refuse("The target is executable, platforms or library.");
