/** @jsxRuntime classic */
import { type Key, useInput } from "ink";
import React, { type ReactNode, useRef, useState, useSyncExternalStore } from "react";
import type { Monitor } from "../model/monitor.ts";
import { type Command, press, START } from "../model/navigation.ts";
import { extentOf, Frame, type Size } from "./frame.tsx";
import { WatchTable } from "./table.tsx";

const KEY_NAMES: readonly (readonly [keyof Key, string])[] = [
  ["upArrow", "up"],
  ["downArrow", "down"],
  ["leftArrow", "left"],
  ["rightArrow", "right"],
  ["pageUp", "pageUp"],
  ["pageDown", "pageDown"],
  ["home", "home"],
  ["end", "end"],
  ["return", "enter"],
  ["escape", "escape"],
  ["backspace", "backspace"],
  // Ink's name for the byte that most terminals send for Backspace.
  ["delete", "backspace"],
];

const CONTROL_NAMES = new Map([["\r", "enter"], ["\n", "enter"], ["\t", "tab"], ["\x7f", "backspace"], [
  "\b",
  "backspace",
]]);

/** Ink hands over keys that came together, as they do over a slow link, as one text. */
function keysOf(input: string, key: Key): string[] {
  if (key.tab) return [key.shift ? "backTab" : "tab"];
  const named = KEY_NAMES.find(([flag]) => key[flag]);
  if (named) return [named[1]];
  if (key.ctrl) return [`ctrl-${input}`];
  return [...input].map((character) =>
    CONTROL_NAMES.get(character) ??
      (character < " " ? `ctrl-${String.fromCharCode(character.charCodeAt(0) + 0x60)}` : character)
  );
}

interface AppProps {
  readonly monitor: Monitor;
  readonly size: Size;
  obey(command: Command): void;
}

export function App({ monitor, size, obey }: AppProps): ReactNode {
  const readings = useSyncExternalStore(monitor.subscribe, monitor.read);
  const [place, setPlace] = useState(START);
  // Several keys may come between two renders.
  const latest = useRef(START);
  useInput((input, key) => {
    for (const name of keysOf(input, key)) {
      const [next, command] = press(latest.current, name, readings, extentOf(latest.current, readings, size));
      setPlace(latest.current = next);
      if (command) obey(command);
    }
  });
  return (
    <WatchTable value={monitor.watchTable}>
      <Frame {...{ size, readings, place }} />
    </WatchTable>
  );
}
