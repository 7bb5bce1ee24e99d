/** @jsxRuntime classic */
import React, { type ReactNode } from "react";
import { type Area, inside } from "../draw/area.ts";
import { span, wrap } from "../draw/line.ts";
import { Panel } from "./panel.tsx";

const WAYS_TO_START = [
  ["natkit demo --dashboard", "see this screen with live traffic"],
  ["sudo natkit xlat nat64", "give an IPv6-only LAN the IPv4 internet"],
  ["sudo natkit xlat clat", "give this IPv6-only host IPv4"],
  ["natkit turn-server --help", "relay calls"],
  ["natkit pcp server --help", "let hosts map ports"],
];

export function Welcome(
  { area, takesKeys }: { readonly area: Area; readonly takesKeys: boolean },
): ReactNode {
  const { width } = inside(area);
  const diagnosis = takesKeys ? "Press d" : 'Run "natkit stun probe"';
  return (
    <Panel
      area={area}
      title="No natkit service is running"
      lines={[
        [],
        ...wrap(takesKeys ? "Start one, and it appears here:" : "To start one:", width),
        [],
        ...WAYS_TO_START.map((
          [command, purpose],
        ) => [span(`  ${command.padEnd(28)}`, "cyan"), span(purpose)]),
        [],
        ...wrap(`${diagnosis} to find out what NAT this host is behind.`, width),
        ...wrap('A service run with sudo shows only to "sudo natkit dashboard".', width, "dim"),
      ]}
    />
  );
}
