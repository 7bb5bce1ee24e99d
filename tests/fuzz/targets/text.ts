import assert from "node:assert/strict";
import { decodeText } from "../../../lib/base/text.ts";
import { savedAs } from "../mutate_text.ts";

export const targets = [{
  name: "encodings",
  seeds: ["prefix = '64:ff9b::/96'\n# café\n", "a,b\n1,2\n"],
  rejected: ["ambiguous"],
  quickInputs: 10_000,
  run(text, random) {
    // Without a BOM, UTF-16 shows only by a first character of one byte.
    if (!/^[ -~][^\0]/.test(text) || text.includes("\r")) return "ambiguous";
    assert.equal(decodeText(savedAs(text, random)), text.toWellFormed());
    return "same";
  },
}];
