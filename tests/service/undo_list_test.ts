import assert from "node:assert/strict";
import { test } from "node:test";
import { UndoList } from "../../lib/service/undo_list.ts";

test("every step is undone, last first, even when one fails", async () => {
  const [undo, done] = [new UndoList(), []];
  undo.add(() => done.push("first"));
  undo.add(() => Promise.reject(new Error("no descriptors")));
  undo.add(() => done.push("last"));
  await assert.rejects(undo.run(), /no descriptors/);
  assert.deepEqual(done, ["last", "first"]);
});
