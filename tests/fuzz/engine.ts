// A seeded, structure-aware fuzzer. Each file in targets/ exports `targets`, a list of objects like this:
//
//   export const targets = [{
//     name: "decode",               // Known as FILE/NAME, here stun/decode.
//     seeds: () => [bytes, ...],    // Valid inputs: all Uint8Array or all strings. May be async, or a list.
//     run(input, random) {          // Feeds one input and checks the result. May be async. A throw fails.
//       return "accepted";          // Names the outcome, from a small fixed set. Outcomes are counted.
//     },
//     rejected: ["malformed"],      // The outcomes (a list or a RegExp) that did NOT get past the parser.
//   }];
//
// Optional:
//   start(random)    Instead of `run`, for a state machine: builds the state and returns `run`. May be async.
//   stop()           Releases what `start` made.
//   leastAccepted    The share that must get past the parser, 0.1 by default.
//   quickInputs      The count in CI, 50,000 by default. Set it so that the target takes a second at most.
//   longest          Inputs are cut to this length: by default 2,048 bytes or 16,384 characters.
//   mostGrowthMb     By how much the live heap may grow after the first quarter of the inputs, 32 by default.
//   dictionary       Strings or byte lists to insert: keywords, magic numbers, whole options.
//   mutations        Functions `(input, random) => input`, which make a third of the changes.
//   repair(input, random)   Mends checksums and MACs, in place or by returning another input. It gets 9
//                    inputs in 10, of any length.
// For bytes (each may be a function of the input, which may be of any length, that returns the same):
//   lengths          Length fields, as [{ at: 2, size: 2, from: 20, unit: 1 }]: the big-endian number at `at`
//                    counts the units from offset `from` to the end. They are mended before `repair`, and
//                    sometimes made to lie.
//   tlv              A list of type-length-value items that runs to the end, as { from: 20, typeSize: 2,
//                    lengthSize: 2, align: 4, lengthAt: typeSize, headerSize: lengthAt + lengthSize,
//                    countsHeader: false }. Items are inserted from other seeds, deleted, repeated, swapped,
//                    resized and changed inside. For nested lists, return one of them, with its end as `to`.
//
// `random` is a `Random` (random.ts). Take every choice and clock step from it, so that a run repeats. For text,
// `refusal(() => parse(text))` gives "refused" for a NatkitError, and `savedAs(text, random)` (mutate_text.ts)
// gives the bytes of a file in some encoding. An accepted input with a new outcome becomes a seed.
//
//   npm run fuzz [-- FILE or FILE/NAME...] [--inputs N | --quick] [--seed S]
//
// A throw, a hang or growing memory prints the seed, the index and the input. fuzz_test.ts runs `--quick`.
import assert from "node:assert/strict";
import process from "node:process";
import { NatkitError } from "../../lib/base/errors.ts";
import { byteMutator } from "./mutate_bytes.ts";
import { textMutator } from "./mutate_text.ts";
import { Random } from "./random.ts";

const MOST_OUTCOMES = 500;

/** The outcome of `action` ("accepted" unless it names one), or "refused" if it throws a well-formed NatkitError. */
export function refusal(action) {
  try {
    const outcome = action();
    return typeof outcome === "string" ? outcome : "accepted";
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    assert.ok(error.message !== "" && error.remedy !== "", "an error lacks its cause or remedy");
    return "refused";
  }
}

function liveMb() {
  if ("Bun" in globalThis) Bun.gc(true);
  else globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / 1e6;
}

/** Returns the counts by outcome and the share accepted. `watch(index, input)` is told of each input first. */
export async function fuzz(target, { inputs, seed, watch }) {
  const { rejected, leastAccepted = 0.1, mostGrowthMb = 32 } = target;
  assert.ok(rejected, "the target does not say which outcomes are `rejected`");
  const isRejected = (outcome) =>
    Array.isArray(rejected) ? rejected.includes(outcome) : rejected.test(outcome);
  const random = new Random(seed);
  const seeds = [...await (typeof target.seeds === "function" ? target.seeds() : target.seeds)];
  const isText = typeof seeds[0] === "string";
  const copy = (input) => isText ? input : new Uint8Array(input);
  const mutate = (isText ? textMutator : byteMutator)(target, seeds, random);
  const run = target.start ? await target.start(random) : target.run;
  const outcomes = new Map();
  const validSeeds = seeds.length;
  let warmMb;
  try {
    for (let index = 0; index < inputs; index++) {
      if (index === inputs >> 2) warmMb = liveMb();
      const input = index < validSeeds ? copy(seeds[index]) : mutate();
      const original = watch(index, input);
      let outcome = run(input, random);
      if (outcome instanceof Promise) outcome = await outcome;
      const count = outcomes.get(outcome) ?? 0;
      outcomes.set(outcome, count + 1);
      if (count > 0) continue;
      assert.equal(typeof outcome, "string", "`run` must name its outcome");
      assert.ok(outcomes.size <= MOST_OUTCOMES, "the outcomes are not from a fixed set");
      if (index >= validSeeds && !isRejected(outcome)) seeds.push(copy(original()));
    }
    const growthMb = liveMb() - warmMb;
    assert.ok(growthMb <= mostGrowthMb, `the live heap grew by ${growthMb.toFixed(0)} MB`);
    // The state must still be in use when it is measured.
    assert.ok(run);
  } finally {
    await target.stop?.();
  }
  const counts = [...outcomes].sort((a, b) => b[1] - a[1]);
  const accepted = counts.reduce((sum, [name, count]) => isRejected(name) ? sum : sum + count, 0) / inputs;
  assert.ok(accepted >= leastAccepted, `too few inputs got past the parser: ${counts.join("; ")}`);
  return { counts, accepted };
}
