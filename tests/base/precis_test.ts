import assert from "node:assert/strict";
import { test } from "node:test";
import { tryOpaqueString, tryUsernameCaseMapped } from "../../lib/base/precis.ts";

test("OpaqueString maps spaces, composes, and refuses what RFC 8265 refuses", () => {
  const kept = [
    "correct horse battery staple",
    "πßå",
    "Jack of ♦s",
    "Ⅸª",
    "l·l",
    "क्\u200dष",
    "می\u200cخواهم",
  ];
  for (const text of kept) assert.equal(tryOpaqueString(text), text);
  assert.deepEqual(["foo\u1680bar", "e\u0301"].map(tryOpaqueString), ["foo bar", "é"]);
  for (
    const text of [
      "",
      "my cat is a \u0009by",
      "The\u00adMatrix",
      "a\u200db",
      "a·b",
      "\ud800",
      "\ue000",
      "\u1100",
      "٠۰",
    ]
  ) {
    assert.equal(tryOpaqueString(text), undefined, JSON.stringify(text));
  }
});

test("UsernameCaseMapped maps width and case, and keeps to letters and digits", () => {
  const mapped = { "Ｊuliet@Example.COM": "juliet@example.com", "ｶﾞ": "ガ", "Σ": "σ", "E\u0301": "é" };
  for (const [text, result] of Object.entries(mapped)) assert.equal(tryUsernameCaseMapped(text), result);
  for (const text of ["fußball", "ς", "〇", "l·l", "ア・イ"]) assert.equal(tryUsernameCaseMapped(text), text);
  for (const text of ["", "foo bar", "henryⅣ", "♚", "ﬁ", "a·b", "a\u034f", "\u1100", "\uffa1\uffc2"]) {
    assert.equal(tryUsernameCaseMapped(text), undefined, JSON.stringify(text));
  }
});

test("a name with right-to-left characters must meet the Bidi Rule", () => {
  for (const text of ["אב", "א.ב1", "אב\u05b0", "ب\u0661", "می\u200cخواهم", "1a."]) {
    assert.equal(tryUsernameCaseMapped(text), text);
  }
  for (const text of ["aא", "אaב", "1א", "\u0661", "אב.", "א.\u05b0", "ب1\u0661"]) {
    assert.equal(tryUsernameCaseMapped(text), undefined, JSON.stringify(text));
  }
});
