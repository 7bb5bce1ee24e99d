// The end of the log, for the snapshot.
import type { ServiceEvent } from "./control_protocol.ts";

const MOST_EVENTS = 100;
const LONGEST_TEXT = 500;

const events: ServiceEvent[] = [];
let lastId = 0;

export function noteEvent(time: string, level: ServiceEvent["level"], line: string): void {
  const text = line.length > LONGEST_TEXT ? `${line.slice(0, LONGEST_TEXT)}...` : line;
  if (events.push({ id: ++lastId, time, level, text }) > MOST_EVENTS) events.shift();
}

export function recentEvents(): ServiceEvent[] {
  return [...events];
}
