// natkit as users install it. npm takes the dependencies from its cache where it can.
import assert from "node:assert/strict";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { executable, mustRun, ROOT, scratch } from "./support/cli.ts";
import { testNeeding } from "./support/needs.ts";

const CHECK = ["xlat", "siit", "--prefix", "64:ff9b::/96", "--check", "--json"];
const SLOW = { timeout: 200_000 };
const readJson = (name) => JSON.parse(readFileSync(join(ROOT, name), "utf8"));

/** A copy of the working tree as a new clone would have it. */
function checkout(files) {
  const names = mustRun(["git", "ls-files", "--cached", "--others", "--exclude-standard"], { cwd: ROOT })
    .trim().split("\n");
  for (const name of names.filter((name) => existsSync(join(ROOT, name)))) {
    cpSync(join(ROOT, name), files.file(`source/${name}`));
  }
  return files.file("source");
}

function assertInstalls(files, specifier) {
  mustRun(["npm", "install", "--global", "--prefer-offline", "--prefix", files.file("prefix"), specifier], {
    ...SLOW,
    cwd: files.path,
  });
  assert.equal(JSON.parse(mustRun([files.file("prefix/bin/natkit"), ...CHECK])).tun, "natkit0");

  const env = { NATKIT_RUN_DIR: files.file("run") };
  assert.match(
    mustRun([files.file("prefix/bin/natkit"), "dashboard"], { env }),
    /No natkit service is running/,
  );

  const folder = files.file("prefix/lib");
  files.file("prefix/lib/package.json", '{"type": "module", "dependencies": {"natkit": "*"}}');
  cpSync(join(ROOT, "examples/translate_packet.ts"), join(folder, "example.ts"));
  // Deno is given no permission at all.
  for (const runtime of [[join(ROOT, "scripts/run.mjs")], [join(ROOT, "node_modules/deno/bin.cjs"), "run"]]) {
    assert.match(mustRun(["node", ...runtime, join(folder, "example.ts")], { cwd: folder }), /^translated/);
  }

  // With an option that `bun init` sets and natkit's source does not meet. Were the types lost, the error would be too.
  files.file("prefix/lib/wrong.ts", '// @ts-expect-error\n(await import("natkit")).embedIpv4(1, 2);');
  const options =
    "--noEmit --strict --noUncheckedIndexedAccess --target esnext --module nodenext --types node";
  const tsc = ["node", join(ROOT, "node_modules/typescript/bin/tsc"), ...options.split(" ")];
  mustRun([...tsc, "--typeRoots", join(ROOT, "node_modules/@types"), "example.ts", "wrong.ts"], {
    cwd: folder,
  });
}

testNeeding(["git", "npm"], "the packed tarball installs a command and a library", () => {
  using files = scratch();
  const tarball = mustRun(["npm", "pack", "--silent", "--pack-destination", files.path], {
    ...SLOW,
    cwd: checkout(files),
  });
  assertInstalls(files, files.file(tarball.trim()));
});

testNeeding(["git", "npm"], "a git URL installs a command and a library", () => {
  using files = scratch();
  const cwd = checkout(files);
  mustRun([
    "sh",
    "-ec",
    "git init -q; git add -A; git -c user.name=test -c user.email=test@example.com commit -qm test",
  ], { cwd });
  assertInstalls(files, `git+file://${cwd}`);
});

test("the executable needs nothing beside it, and obeys no file in its directory", () => {
  using files = scratch();
  cpSync(executable(), files.file("natkit"));
  files.file("bunfig.toml", 'preload = ["./absent.ts"]');
  assert.equal(JSON.parse(mustRun(["env", "-i", "./natkit", ...CHECK], { cwd: files.path })).tun, "natkit0");
  assert.equal(
    JSON.parse(mustRun(["node", join(ROOT, "cli/launcher.mjs"), ...CHECK], { cwd: files.path })).tun,
    "natkit0",
  );
});

test("deno.json has the tasks of package.json, and the lock file names no registry", () => {
  const { prepare: _, ...scripts } = readJson("package.json").scripts;
  assert.deepEqual(readJson("deno.json").tasks, scripts);
  assert.ok(
    Object.values(readJson("package-lock.json").packages).every((entry) => entry.resolved === undefined),
  );
});
