import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { ROOT } from "./support/cli.ts";

const FOUNDATIONS = ["base", "ip", "map", "os", "service"];

/** What each part of lib/ may import besides itself. Every other part is a protocol. */
const ALLOWED = {
  base: [],
  ip: ["base"],
  map: ["base", "ip"],
  os: ["base", "ip"],
  service: ["base", "ip", "os"],
  pcp: [...FOUNDATIONS, "eap"],
  igd: [...FOUNDATIONS, "eap", "pcp"],
  stun: [...FOUNDATIONS, "igd", "pcp"],
  turn: [...FOUNDATIONS, "stun"],
  xlat: [...FOUNDATIONS, "dhcp", "pcp"],
};

const sources = (folder) =>
  readdirSync(join(ROOT, folder), { recursive: true }).filter((name) => /\.tsx?$/.test(name))
    .map((name) => ({ path: join(folder, name), text: readFileSync(join(ROOT, folder, name), "utf8") }));

const importsOf = ({ path, text }) =>
  [...text.matchAll(/(?:from |import\()"(\.[^"]*)"/g)].map(([, target]) => join(dirname(path), target));

test("imports run one way", () => {
  const edges = sources("lib").flatMap((source) => importsOf(source).map((target) => [source.path, target]));
  assert.ok(edges.length > 100);
  const backward = edges.filter(([from, to]) => {
    const [[, part], [top, target]] = [from.split("/"), to.split("/")];
    return top !== "lib" || (target !== part && !(ALLOWED[part] ?? FOUNDATIONS).includes(target));
  });
  assert.deepEqual(backward, []);
});

test("no service times a wait by the wall clock, as Atomics.wait does", () => {
  const timed = [...sources("lib"), ...sources("cli")]
    .filter(({ text }) => /Atomics\.wait\((.*,){3}/.test(text));
  // It has no libc to call, and waits only for an inherited descriptor that was left non-blocking.
  assert.deepEqual(timed.map(({ path }) => path), ["lib/base/files.ts"]);
});

test("only lib/os knows Bun from Deno", () => {
  const outside = [...sources("lib"), ...sources("cli")].filter(({ path }) => !path.startsWith("lib/os/"));
  assert.deepEqual(
    outside.filter(({ text }) => /\b(Bun|Deno)\.\w|"bun:|IS_DENO/.test(text)).map(({ path }) => path),
    [],
  );
});
