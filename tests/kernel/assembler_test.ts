import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { assemble, listing } from "../../lib/os/bpf/assembler.ts";
import {
  atomicAdd,
  call,
  exit,
  jump,
  jumpIf,
  jumpIf32,
  label,
  load,
  lookUp,
  set,
  set32,
  setWide,
  store,
  swapBytes,
} from "../../lib/os/bpf/instructions.ts";
import { BpfMap } from "../../lib/os/bpf/map.ts";
import { BpfProgram } from "../../lib/os/bpf/program.ts";
import { testNeeding } from "../support/needs.ts";
import { forAll } from "../support/property.ts";

function runInKernel(code, times = 1) {
  const program = BpfProgram.load("test", code);
  try {
    return Array.from({ length: times }, () => program.testRun(new Uint8Array(64)).verdict).at(-1);
  } finally {
    program.close();
  }
}

test("instructions have the bytes that llvm-mc gives them", () => {
  const end = label("end");
  const rows = [
    [set("r1", "=", -5), "b7010000fbffffff"],
    [set32("r2", "+=", "r3"), "0c32000000000000"],
    [set("r4", "<<=", 3), "6704000003000000"],
    [swapBytes(2, "r2"), "dc02000010000000"],
    [load(2, "r3", "r1", 6), "6913060000000000"],
    [store(1, "r10", -1, "r3"), "733affff00000000"],
    [atomicAdd(8, "r0", 8, "r1"), "db10080000000000"],
    [jumpIf32("r1", ">", 7, end), "2601040007000000"],
    [setWide("r5", 0x1122334455667788n), "18050000887766550000000044332211"],
    [jumpIf("r1", "s<", "r2", end), "cd21010000000000"],
    [call("redirect"), "8500000017000000"],
    [[end, exit()], "9500000000000000"],
  ];
  assert.equal(assemble(rows.map(([code]) => code)).toHex(), rows.map(([, hex]) => hex).join(""));
});

test("a listing is numbered by slots, and names its labels", () => {
  const end = label("the end");
  assert.equal(
    listing([setWide("r0", 255n), jumpIf32("r0", "&", 1, end), store(4, "r10", -4, 7), end, exit()]),
    "    0: r0 = 0xff\n    2: if w0 & 1 goto 4 <the end>\n    3: *(u32 *)(r10 - 4) = 7\nthe end:\n    4: exit\n",
  );
});

test("what cannot be encoded is refused", () => {
  const place = label("place");
  assert.throws(() => assemble(jump(place)), /"place" is never placed/);
  assert.throws(() => assemble([place, place]), /"place" is placed twice/);
  assert.throws(() => assemble([jump(place), Array(0x8000).fill(exit()), place]), /exceeds 16 bits/);
  assert.throws(() => set("r0", "&=", 0x80000000), /does not fit/);
});

testNeeding(["root"], "the kernel computes and compares as the operators say", () => {
  const word = fc.oneof(fc.integer({ min: 1, max: 3 }), fc.integer({ min: 1, max: 0xffffffff }));
  const results = (a, b) => ({
    "=": b,
    "+=": a + b,
    "-=": a - b,
    "*=": Math.imul(a, b),
    "/=": a / b,
    "%=": a % b,
    "|=": a | b,
    "&=": a & b,
    "^=": a ^ b,
    "<<=": a << b,
    ">>=": a >>> b,
  });
  const truths = (a, b) => ({
    "==": a === b,
    "!=": a !== b,
    ">": a > b,
    ">=": a >= b,
    "<": a < b,
    "<=": a <= b,
    "&": (a & b) !== 0,
    "s>": (a | 0) > (b | 0),
    "s>=": (a | 0) >= (b | 0),
    "s<": (a | 0) < (b | 0),
    "s<=": (a | 0) <= (b | 0),
  });
  forAll(word, word, (a, b) => {
    const wrong = label("wrong");
    const operands = (number) => [set32("r0", "=", number), set32("r1", "=", a), set32("r2", "=", b)];
    const checks = [
      ...Object.entries(results(a, b)).map(([operation, result]) => [
        set32("r1", operation, "r2"),
        jumpIf32("r1", "!=", result | 0, wrong),
      ]),
      ...Object.entries(truths(a, b)).map(([comparison, isTrue]) => {
        const right = label("right");
        return isTrue
          ? [jumpIf32("r1", comparison, b, right), jump(wrong), right]
          : jumpIf32("r1", comparison, b, wrong);
      }),
    ];
    const code = [
      checks.map((check, index) => [operands(index + 1), check]),
      set("r0", "=", 0),
      wrong,
      exit(),
    ];
    assert.equal(runInKernel(code), 0);
  });
});

testNeeding(["root"], "maps are shared with a program, and keep to their shape", () => {
  const counts = BpfMap.create({
    name: "counts",
    type: "perCpuArray",
    keySize: 4,
    valueSize: 16,
    capacity: 1,
  });
  const steps = BpfMap.create({ name: "steps", type: "hash", keySize: 4, valueSize: 4, capacity: 1 });
  const [key, done] = [Uint32Array.of(0), label("done")];
  const code = [
    [store(4, "r10", -4, 0), lookUp(steps, -4, done), load(4, "r6", "r0", 0)],
    [lookUp(counts, -4, done), atomicAdd(8, "r0", 8, "r6"), done, set("r0", "=", 0), exit()],
  ];
  steps.set(key, Uint32Array.of(5));
  runInKernel(code, 3);
  assert.equal(steps.trySet(Uint32Array.of(1), key), false);
  assert.throws(() => steps.read(key, new Uint8Array(3)), /was given 3 bytes, and needs 4/);
  assert.deepEqual([steps.delete(key), steps.delete(key)], [true, false]);
  runInKernel(code);
  assert.deepEqual(counts.sums(), [0, 15]);
  for (const map of [counts, steps]) map.close();
});

testNeeding(["root"], "a refusal keeps the verifier's log", () => {
  assert.throws(() => runInKernel([set("r1", "=", 7), exit()]), {
    message: /refused.*R0 !read_ok/,
    log: /r1 = 7/,
  });
});
