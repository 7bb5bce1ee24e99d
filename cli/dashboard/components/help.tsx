/** @jsxRuntime classic */
import React, { type ReactNode } from "react";
import type { Area } from "../draw/area.ts";
import { span } from "../draw/line.ts";
import { markOf } from "./health_lines.ts";
import { Panel } from "./panel.tsx";

const KEYS = [
  ["Tab Shift-Tab 1-9", "go to a service, or to the overview"],
  ["← → h l", "go to another page of it"],
  ["↑ ↓ k j", "select a row or a service; Enter opens the service"],
  ["PgUp PgDn g G", "move by a screen, or to either end"],
  ["s r", "sort by the next column; reverse the order"],
  ["/", "filter by words, addresses, prefixes or ports"],
  ["Esc", "clear the filter, or return to the overview"],
  ["p Space", "pause the screen; the graphs go on recording"],
  ["d", "diagnose this host's NAT, by asking STUN servers"],
  ["x", "forget the services that have stopped"],
  ["q Ctrl-C", "quit"],
];

const LEVELS = [
  ["good", "traffic flows"],
  ["quiet", "idle"],
  ["doubtful", "waiting, one way, or losing 2% or more"],
  ["bad", "stopped, unable to serve, or losing more than half"],
] as const;

export function Help({ area }: { readonly area: Area }): ReactNode {
  return (
    <Panel
      area={area}
      title="Help"
      lines={[
        ...KEYS.map(([keys, action]) => [span(keys.padEnd(20), "cyan"), span(action)]),
        [],
        ...LEVELS.map(([level, meaning]) => [markOf({ level }), span(` ${meaning}`)]),
        [],
        [span("A graph has a column a second, and is scaled to its peak.", "dim")],
      ]}
    />
  );
}
