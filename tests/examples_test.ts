import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as library from "../mod.ts";
import { mustRun, natkit, onThisRuntime, ROOT } from "./support/cli.ts";

test("the translation examples run", () => {
  assert.match(mustRun(onThisRuntime("examples/translate_packet.ts")), /^translated.*\n60/);
  for (const mode of ["siit", "nat64"]) {
    assert.equal(natkit(["xlat", mode, "--check", "-c", join(ROOT, `examples/${mode}.toml`)]).status, 0);
  }
  for (const file of ["lib/xlat/api.ts", "docs/library.md"]) {
    const [, hex] = /fromHex\("(\w+)"\)/.exec(readFileSync(join(ROOT, file), "utf8"));
    const { action, packets } = library.createSiitTranslator({ prefix: "2001:db8:64::/96" }).translate(
      Uint8Array.fromHex(hex),
    );
    assert.deepEqual([action, packets[0].length], ["translated", 40], file);
  }
});

test("the library exports what its page lists, each with its documentation", () => {
  const cells = readFileSync(join(ROOT, "docs/library.md"), "utf8").match(/^\| `[^|]*/gm);
  assert.deepEqual(Object.keys(library).sort(), cells.join().match(/\w+/g).sort());
  mustRun(["node", "node_modules/deno/bin.cjs", "doc", "--lint", "mod.ts"], { cwd: ROOT });
});

test("the probe example runs", () => {
  assert.match(mustRun(onThisRuntime("examples/stun_probe.ts")), /seen as 127\.0\.0\.1:/);
});

test("every link in the manual leads to a file, and the README lists every page", () => {
  const pages = readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`);
  const linksOf = (page) =>
    [...readFileSync(join(ROOT, page), "utf8").matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, target]) =>
      join(page, "..", target)
    );
  for (const target of ["README.md", ...pages].flatMap(linksOf)) {
    assert.ok(readFileSync(join(ROOT, target)).length > 0, target);
  }
  assert.deepEqual(pages.filter((page) => !linksOf("README.md").includes(page)), []);
});
