import assert from "node:assert/strict";
import { chmodSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { executable, mustRun, natkit, ROOT, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

function* everyHelp(path = []) {
  const help = mustRun([executable(), ...path, "--help"]);
  yield [path, help];
  const commands = /^Commands:\n(.*?)\n\n/ms.exec(help)?.[1].match(/^ {2}[\w-]+/gm) ?? [];
  for (const name of commands.map((line) => line.trim())) {
    if (name !== "help") yield* everyHelp([...path, name]);
  }
}

test("every help ends with examples, and the services' examples pass --check", () => {
  const pages = [...everyHelp()];
  assert.ok(pages.some(([path]) => path.join(" ") === "xlat siit"));
  for (const [path, help] of pages) {
    assert.match(help, /\nExamples:\n( {2}.*\n)+$/, `natkit ${path.join(" ")}`);
    for (const [, example] of help.matchAll(/^ {2}(?:sudo )?natkit (xlat (?!doctor).*)/gm)) {
      mustRun([executable(), ...example.split(" "), "--check"]);
    }
  }
});

test("--version is the package's, and a missing or unknown command is a usage error", () => {
  assert.equal(
    natkit(["--version"]).stdout,
    `${JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8")).version}\n`,
  );
  assert.deepEqual([natkit([]).status, natkit(["xlat"]).status], [2, 2]);
  assert.deepEqual(natkit(["stauts"]), {
    status: 2,
    stdout: "",
    stderr: "natkit: unknown command 'stauts'\nDid you mean status?\n",
  });
});

testNeeding(["script"], "colour shows on a terminal, and not under NO_COLOR", () => {
  const onTerminal = (NO_COLOR) =>
    run(["script", "-qec", `${executable()} stauts`, "/dev/null"], { env: { NO_COLOR, TERM: "xterm" } })
      .stdout;
  assert.ok(onTerminal("").includes("\x1b["));
  assert.match(onTerminal("1"), /^natkit: unknown/);
});

testNeeding(
  ["bash", "/usr/share/bash-completion/bash_completion", "zsh", "fish"],
  "completions load in each shell, and offer commands, flags, choices and files",
  () => {
    using files = scratch();
    chmodSync(files.file("natkit", `#!/bin/sh\nexec ${executable()} "$@"\n`), 0o755);
    const options = { env: { PATH: `${files.path}:${process.env.PATH}`, HOME: files.path }, cwd: files.path };
    for (const shell of ["bash", "zsh"]) {
      mustRun([shell, "-n"], {
        input: natkit(["completions", shell]).stdout,
      });
    }
    const offers = (line) =>
      mustRun(["fish", "-c", `natkit completions fish | source; complete -C "natkit ${line}"`], options)
        .match(/^\S+/gm);
    files.file("gateway.toml", "");
    assert.deepEqual(offers("xl"), ["xlat"]);
    assert.match(natkit(["complete", "--", "xlat", "nat6"]).stdout, /^nat64\t.{20,80}\n/);
    assert.deepEqual(offers("xlat siit --low"), ["--lowest-ipv6-mtu"]);
    assert.deepEqual(offers("xlat siit --udp-zero-checksum d"), ["drop"]);
    assert.deepEqual(offers("xlat siit --config gate"), ["gateway.toml"]);
    const inBash = `source /usr/share/bash-completion/bash_completion; source <(natkit completions bash)
    COMP_WORDS=(natkit xlat si) COMP_CWORD=2 COMP_LINE="natkit xlat si" COMP_POINT=14
    $(complete -p natkit | sed 's/.*-F \\([^ ]*\\).*/\\1/') 2>/dev/null; echo "\${COMPREPLY[@]}"`;
    assert.match(run(["bash", "-c", inBash], options).stdout, /^siit\b/);
  },
);
