import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { press, START } from "../../cli/dashboard/model/navigation.ts";
import { requestFor } from "../../cli/dashboard/model/sheets.ts";
import { DEEPEST_SORT, LONGEST_FILTER, LONGEST_PAGE } from "../../lib/service/control_protocol.ts";
import { forAll } from "../support/property.ts";
import { placeAfter, screenOf, watching } from "./fixtures.ts";

const stun = (name) => ({ kind: "stun", name, rates: { bindings: 5, challenges: 7, connections: 1 } });
const READINGS = watching(...[..."abcdefg"].map(stun));
const COUNTERS = "2 left left";

const chosen = (keys) => screenOf(READINGS, keys).match(/\[.*?\]/g).slice(0, 2).join("");
const selected = (keys) => /▸ (\w+)/.exec(screenOf(READINGS, `${COUNTERS} ${keys}`))?.[1];

test("keys move between services and pages, and wrap around", () => {
  assert.equal(chosen("tab tab l"), "[3 stun ●][Failures]");
  assert.equal(chosen("backTab left"), "[8 stun ●][Events]");
  assert.equal(chosen("8 tab 9"), "[1 Overview][Services]");
  assert.equal(chosen("j j enter"), "[4 stun ●][Summary]");
  assert.equal(chosen("4 right escape"), "[1 Overview][Services]");
  assert.match(screenOf(READINGS, "G"), /┏━ stun g \(7 of 7\)/);
});

test("a table scrolls, and stops at its ends", () => {
  assert.deepEqual(["", "down", "k", "pageDown pageUp", "G j", "G g"].map(selected), [
    "bindings",
    "challenges",
    "bindings",
    "bindings",
    "addressesSkipped",
    "bindings",
  ]);
  assert.match(screenOf(READINGS, `${COUNTERS} pageDown`), /16 of 20/);
});

test("s sorts by each column in turn, and r reverses", () => {
  assert.deepEqual(["s", "s r", "s s", "s s s s s"].map(selected), [
    "addressesSkipped",
    "unknownAttributes",
    "challenges",
    "bindings",
  ]);
  assert.match(screenOf(READINGS, `${COUNTERS} s s`), /Now▼/);
});

test("a filter takes every printable key, and can be edited and cleared", () => {
  assert.equal(selected("/ E v i c q backspace enter"), "connectionsEvicted");
  assert.match(
    screenOf(READINGS, `${COUNTERS} / q q`),
    /matching "qq".*20 in all[^]*Nothing matches[^]*Filter: qq█/,
  );
  for (const keys of ["/ q escape", "/ q enter escape", "/ q ctrl-u"]) {
    assert.equal(selected(keys), "bindings");
  }
  assert.equal(placeAfter(READINGS, `${COUNTERS} / ${"a ".repeat(300)}`).filter.length, LONGEST_FILTER);
});

test("only d asks for the diagnosis, and Ctrl-C quits from anywhere", () => {
  const commandOf = (key, mode = "browsing") =>
    press({ ...START, mode }, key, READINGS, { rows: 1, visible: 1 })[1];
  const keys = [..."abcdefghijklmnopqrstuvwxyz123", "left", "right", "enter", "tab"];
  assert.deepEqual(keys.filter((key) => commandOf(key) === "diagnose"), ["d"]);
  assert.deepEqual([commandOf("q", "filtering"), commandOf("d", "help")], [undefined, undefined]);
  assert.deepEqual([commandOf("ctrl-c", "filtering"), commandOf("q", "help")], ["quit", "quit"]);
});

test("a request covers the rows on the screen, within the protocol's limits", () => {
  forAll(fc.nat(DEEPEST_SORT - 200), fc.integer({ min: 1, max: 200 }), (top, height) => {
    const { offset, limit } = requestFor("users", { filter: "", order: { key: "user" } }, top, height);
    assert.ok(offset <= top && offset + limit >= top + height);
    assert.ok(limit <= LONGEST_PAGE && offset + limit <= DEEPEST_SORT);
  });
});
