import assert from "node:assert/strict";
import { test } from "node:test";
import { Child } from "../support/child.ts";
import { onThisRuntime, scratch } from "../support/cli.ts";
import { modulesIn } from "../support/modules.ts";

async function fuzzQuickly(...args) {
  const env = { DENO_V8_FLAGS: "--expose-gc" };
  await using child = new Child([...onThisRuntime("tests/fuzz/main.ts"), "--quick", ...args], { env });
  return { status: await child.closed, output: child.stdout + child.stderr };
}

for (const name of modulesIn("tests/fuzz/targets")) {
  test(`fuzzing ${name} finds nothing`, { timeout: 240_000 }, async () => {
    const { status, output } = await fuzzQuickly(name);
    assert.equal(status, 0, output);
    assert.match(output, /^ok /m);
  });
}

test("the fuzzer reports a throw, a leak and a target that never gets past its parser", async () => {
  using folder = scratch();
  folder.file(
    "bad.ts",
    `const kept = [];
    const common = { seeds: [Uint8Array.of(1, 2, 7, 7)], rejected: ["no"], quickInputs: 2000 };
    export const targets = [
      { ...common, name: "throws", tlv: { from: 0, typeSize: 1, lengthSize: 1 }, run(input) {
        if (input[1] === 5 && input.length === 7) throw new Error("five");
        return "yes";
      } },
      { ...common, name: "leaks", mostGrowthMb: 4, run: () => kept.push(new Array(2000).fill(0.5)) && "yes" },
      { ...common, name: "shallow", run: async () => "no" },
    ];`,
  );
  const { status, output } = await fuzzQuickly("--folder", folder.path);
  assert.equal(status, 1);
  assert.match(output, /bad\/throws --seed 1 at index \d+: five.*The last input: ..05.{10}\n/s);
  assert.match(output, /bad\/leaks.*the live heap grew/);
  assert.match(output, /bad\/shallow.*too few inputs/);
});
