import assert from "node:assert/strict";
import { test } from "node:test";
import { diagnosisServers } from "../../cli/dashboard/model/diagnosis.ts";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import stringWidth from "string-width";
import { age, countdown, measure } from "../../cli/dashboard/draw/format.ts";
import { fit, paint, span } from "../../cli/dashboard/draw/line.ts";
import {
  advance,
  EMPTY_WORLD,
  MOST_EVENTS,
  MOST_SAMPLES,
  MOST_STOPPED,
  seriesOf,
} from "../../cli/dashboard/model/history.ts";
import { Lister } from "../../cli/dashboard/model/lister.ts";
import { eventSheet, NO_QUERY } from "../../cli/dashboard/model/sheets.ts";
import { NatkitError } from "../../lib/base/errors.ts";
import { eventually } from "../support/child.ts";
import { forAll } from "../support/property.ts";
import { moment, replyOf } from "./fixtures.ts";

const STUN = { kind: "stun", rates: { bindings: 10 }, events: ["ready"] };

/** Each survey is `[second, replies, failures]`. */
const after = (surveys) =>
  surveys.reduce(
    (world, [second, replies, failures = []]) => advance(world, { replies, failures }, moment(second)),
    EMPTY_WORLD,
  );

test("a service keeps its history through silence, a stop and a restart", () => {
  const silence = new NatkitError("failed", `no status from "${replyOf(STUN, 0).socket}"`, "Wait.");
  const { services, failures } = after([
    [0, [replyOf(STUN, 0)]],
    [2, [replyOf(STUN, 2)]],
    [3, [], [silence]],
    [4, [replyOf(STUN, 4)]],
    [5, []],
    [6, []],
    [7, [replyOf({ ...STUN, pid: 200 }, 90)]],
    [8, [replyOf({ ...STUN, pid: 200 }, 91)]],
    [9, [replyOf({ ...STUN, pid: 200 }, 0)]],
    [10, [], [
      new NatkitError("failed", `no status from "${replyOf({ ...STUN, pid: 200 }, 0).socket}"`, "Wait."),
    ]],
  ]);
  assert.deepEqual([services.length, failures], [1, []]);
  assert.deepEqual(seriesOf(services[0], ["bindings"]), [10, 0, 10, 0, 0, 0, 10, 0, 0]);
  assert.deepEqual(services[0].events.map(({ text }) => text), [
    "ready",
    "pid 100 does not answer",
    "answers again",
    "pid 100 has stopped",
    ...["ready", "restarted as pid 200"],
    ...["ready", "restarted as pid 200"],
    "pid 200 does not answer",
  ]);
});

test("two running services of one name stay apart", () => {
  const twins = (second) =>
    [100, 200].map((pid) => replyOf({ ...STUN, pid, rates: { bindings: pid } }, second));
  const { services } = after([[0, twins(0).slice(1)], [1, twins(1)], [2, twins(2)]]);
  assert.deepEqual(services.map((service) => seriesOf(service, ["bindings"])), [[200, 200], [100]]);
});

test("samples, events and stopped services are bounded", () => {
  const { services } = after(Array.from({ length: 400 }, (_, second) => [second, [
    {
      ...replyOf(STUN, second),
      events: [{ id: second + 1, time: "2026-01-01", level: "info", text: "again" }],
    },
    replyOf({ kind: "brief", name: `number${second}` }, 0),
  ]]));
  assert.deepEqual(
    [services[0].samples.length, services[0].events.length, services.length],
    [MOST_SAMPLES, MOST_EVENTS, 2 + MOST_STOPPED],
  );
});

test("a lister has one question under way, and then asks only for the latest wish", async () => {
  const questions = [];
  let announcements = 0;
  const lister = new Lister((request) => {
    questions.push({ request, ...Promise.withResolvers() });
    return questions.at(-1).promise;
  }, () => announcements++);
  for (const offset of [0, 50, 100]) lister.want({ offset });
  lister.refresh();
  questions[0].resolve({ rows: [], total: 0 });
  await nextTurn();
  questions[1].reject(new Error("gone"));
  await nextTurn();
  assert.deepEqual(questions.map(({ request }) => request.offset), [0, 100]);
  assert.deepEqual([lister.listing, announcements], [{ request: { offset: 100 }, failure: "gone" }, 2]);
  lister.want(undefined);
  await lister.refresh();
  assert.deepEqual([lister.isUnused, questions.length], [true, 2]);
});

test("rows wanted while a service was away are fetched when it returns, however slow it was", async () => {
  let isAway = false;
  const lister = new Lister(() => isAway ? undefined : sleep(20, { rows: [], total: 0 }), () => {});
  lister.want({ offset: 0 });
  isAway = true;
  lister.want({ offset: 50 });
  await eventually(() => lister.listing);
  isAway = false;
  await lister.refresh();
  assert.equal(lister.listing.request.offset, 50);
});

test("a service's events stay in order when the clock is set back", () => {
  const events = [9, 5].map((hour, at) => ({ id: at + 1, time: `2026-01-01T0${hour}:00Z`, text: `${at}` }));
  const { services } = after([[0, [{ ...replyOf(STUN, 0), events }]]]);
  assert.deepEqual(eventSheet(services, NO_QUERY).rows.map(({ text }) => text), ["1", "0"]);
});

test("any text fits its cells exactly, with no control character left", () => {
  const text = fc.string({ unit: fc.constantFrom(..."a 日é😀│\x1b\n\u009b\u200b", "e\u0301") });
  forAll(fc.array(text, { maxLength: 3 }), fc.nat(30), (parts, width) => {
    const painted = paint(fit(parts.map((part) => span(part)), width), false);
    assert.equal(stringWidth(painted), width);
    assert.doesNotMatch(painted, /[\p{Cc}\p{Cf}]/u);
  });
});

test("figures round into the next unit", () => {
  assert.deepEqual(
    [0, 0.24, 999.4, 999.6, 999_600, 12_345e6].map((value) => measure(value, "B")),
    ["0 B", "0.2 B", "999 B", "1.00 kB", "1.00 MB", "12.3 GB"],
  );
  assert.deepEqual([0, 61, 3600].map(countdown), ["0:00", "1:01", "1:00:00"]);
  assert.deepEqual([59, 3599, 3660, 90_000].map(age), ["<1m", "59m", "1h 1m", "1d 1h"]);
});

test("the diagnosis parts its servers as the probe does", () => {
  const servers = diagnosisServers(`"a.example"; 'b.example',[::1]:3478`);
  assert.deepEqual(servers, ["a.example", "b.example", "[::1]:3478"]);
});
