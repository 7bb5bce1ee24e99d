import { Box, renderToString } from "ink";
import { createElement } from "react";
import { extentOf, Frame } from "../../cli/dashboard/components/frame.tsx";
import { Coloured } from "../../cli/dashboard/components/panel.tsx";
import { advance, EMPTY_WORLD } from "../../cli/dashboard/model/history.ts";
import { slotOf } from "../../cli/dashboard/model/lister.ts";
import { press, START } from "../../cli/dashboard/model/navigation.ts";
import { DHCP_COUNTERS } from "../../lib/dhcp/server/counters.ts";
import { IGD_COUNTERS } from "../../lib/igd/counters.ts";
import { PCP_COUNTERS } from "../../lib/pcp/server/counters.ts";
import { STUN_COUNTERS } from "../../lib/stun/server/counters.ts";
import { TURN_COUNTERS } from "../../lib/turn/server/counters.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";

export const COUNTERS = {
  "xlat": XLAT_COUNTERS,
  "turn-server": TURN_COUNTERS,
  "stun": STUN_COUNTERS,
  "pcp": PCP_COUNTERS,
  "igd": IGD_COUNTERS,
  "dhcp-server": DHCP_COUNTERS,
};
export const SMALL = { width: 80, height: 24 };
export const LARGE = { width: 160, height: 50 };

export const moment = (second) => ({ epochMs: second * 1000, steadyMs: second * 1000 });

/** The answer, at some second, of a service whose counters rise at `rates`. */
export function replyOf(
  { kind, name = "one", pid = 100, rates = {}, tables = {}, events = [], ...details },
  second,
) {
  const risen = Object.fromEntries(Object.entries(rates).map(([counter, rate]) => [counter, rate * second]));
  return {
    socket: `/run/natkit/${kind}-${name}-${pid}.sock`,
    status: {
      kind,
      name,
      pid,
      uptimeSeconds: second,
      ...details,
      counters: { ...COUNTERS[kind]?.read([]), ...risen },
    },
    descriptions: COUNTERS[kind]?.descriptions ?? {},
    events: events.map((text, index) => ({
      id: index + 1,
      time: "2026-01-01T00:00:00Z",
      level: "info",
      text,
    })),
    tables: Object.keys(tables),
  };
}

/** What the monitor holds after watching these services for ten seconds. */
export function watching(...services) {
  let world = EMPTY_WORLD;
  for (let second = 0; second <= 10; second++) {
    world = advance(
      world,
      { replies: services.map((each) => replyOf(each, second)), failures: [] },
      moment(second),
    );
  }
  const listings = services.flatMap(({ tables = {} }, index) =>
    Object.entries(tables).map(([table, rows]) => [
      slotOf(world.services[index].id, table),
      { request: { table, limit: rows.length }, page: { rows, total: rows.length } },
    ])
  );
  return { ...world, listings: new Map(listings), diagnosis: { stage: "unasked" }, isPaused: false };
}

/** Keys are separated by spaces. */
export function placeAfter(readings, keys, size = SMALL) {
  return (keys.match(/\S+/g) ?? []).reduce(
    (place, key) => press(place, key, readings, extentOf(place, readings, size))[0],
    START,
  );
}

export function screenOf(readings, keys = "", size = SMALL, coloured = false) {
  const frame = createElement(Frame, { size, readings, place: placeAfter(readings, keys, size) });
  return renderToString(createElement(Coloured, { value: coloured }, createElement(Box, size, frame)), {
    columns: size.width,
  });
}
