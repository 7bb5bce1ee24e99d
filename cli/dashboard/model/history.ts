// What the dashboard remembers of the services from one survey to the next. It reads no clock.
import type { NatkitError } from "../../../lib/base/errors.ts";
import { quote } from "../../../lib/base/text.ts";
import type { LocatedReply, Survey } from "../../../lib/service/control_client.ts";
import type { ServiceEvent } from "../../../lib/service/control_protocol.ts";

export const MOST_SAMPLES = 300;
export const MOST_EVENTS = 200;
export const MOST_STOPPED = 8;

/** How fast each counter rose, a second. Those that stood still are absent. */
export type Sample = Readonly<Record<string, number>>;

export interface Happening {
  readonly epochMs: number;
  readonly level: ServiceEvent["level"];
  readonly text: string;
}

export interface Moment {
  readonly epochMs: number;
  /** On a clock that nobody sets. */
  readonly steadyMs: number;
}

export interface Watched {
  /** It stays the same across restarts. */
  readonly id: string;
  readonly presence: "running" | "silent" | "stopped";
  /** Its last answer, and when that came. */
  readonly snapshot: LocatedReply;
  readonly seen: Moment;
  /** Oldest first, as are the events. */
  readonly samples: readonly Sample[];
  readonly events: readonly Happening[];
}

export interface World {
  readonly services: readonly Watched[];
  /** What went wrong besides the silence of a known service. */
  readonly failures: readonly NatkitError[];
}

export const EMPTY_WORLD: World = { services: [], failures: [] };

export function advance({ services }: World, { replies, failures }: Survey, now: Moment): World {
  const concerns = (failure: NatkitError, { snapshot }: Watched): boolean =>
    failure.message.includes(quote(snapshot.socket));
  const newcomers = replies.filter(({ socket }) =>
    !services.some(({ snapshot }) => snapshot.socket === socket)
  );
  const known = services.map((service) => {
    const { socket, status } = service.snapshot;
    const reply = replies.find((reply) => reply.socket === socket);
    if (reply) return answered(service, reply, now);
    if (failures.some((failure) => concerns(failure, service))) return absent(service, "silent", now);
    const heir = newcomers.findIndex((reply) =>
      reply.status.kind === status.kind && reply.status.name === status.name
    );
    return heir < 0 ? absent(service, "stopped", now) : answered(service, newcomers.splice(heir, 1)[0], now);
  });
  const forgotten = known.filter(({ presence }) => presence === "stopped")
    .sort((a, b) => b.seen.steadyMs - a.seen.steadyMs).slice(MOST_STOPPED);
  return {
    services: [
      ...known.filter((service) => !forgotten.includes(service)),
      ...newcomers.map((snapshot): Watched => ({
        id: snapshot.socket,
        presence: "running",
        snapshot,
        seen: now,
        samples: [],
        events: eventsAfter(0, snapshot),
      })),
    ],
    failures: failures.filter((failure) => !services.some((service) => concerns(failure, service))),
  };
}

function answered(service: Watched, snapshot: LocatedReply, now: Moment): Watched {
  const [before, { status }] = [service.snapshot, snapshot];
  // In a container the new process may have the old one's pid.
  const isRestart = status.pid !== before.status.pid || status.uptimeSeconds < before.status.uptimeSeconds;
  const seconds = (now.steadyMs - service.seen.steadyMs) / 1000;
  const rates = isRestart ? [] : Object.entries(status.counters)
    .map(([name, value]) => [name, (value - before.status.counters[name]) / seconds] as const)
    .filter(([, rate]) => rate > 0);
  const notice = isRestart
    ? `restarted as pid ${status.pid}`
    : service.presence !== "running" && "answers again";
  return record({ ...service, presence: "running", snapshot, seen: now }, Object.fromEntries(rates), [
    ...eventsAfter(isRestart ? 0 : before.events.at(-1)?.id ?? 0, snapshot),
    ...notice ? [{ epochMs: now.epochMs, level: "info", text: notice } as const] : [],
  ]);
}

function absent(service: Watched, presence: "silent" | "stopped", { epochMs }: Moment): Watched {
  const text = `pid ${service.snapshot.status.pid} ${
    presence === "silent" ? "does not answer" : "has stopped"
  }`;
  return record(
    { ...service, presence },
    {},
    presence === service.presence ? [] : [{ epochMs, level: "error", text }],
  );
}

function record(service: Watched, sample: Sample, events: readonly Happening[]): Watched {
  return {
    ...service,
    samples: [...service.samples, sample].slice(-MOST_SAMPLES),
    events: [...service.events, ...events].slice(-MOST_EVENTS),
  };
}

function eventsAfter(lastId: number, { events }: LocatedReply): Happening[] {
  return events.filter(({ id }) => id > lastId).map(({ time, level, text }) => ({
    epochMs: Date.parse(time),
    level,
    text,
  }));
}

export function sumOf(values: Sample, counters: readonly string[]): number {
  return counters.reduce((total, name) => total + (values[name] ?? 0), 0);
}

export function seriesOf({ samples }: Watched, counters: readonly string[]): number[] {
  return samples.map((sample) => sumOf(sample, counters));
}

const RECENT_SAMPLES = 5;

/** The mean of the last few samples, which is steady enough to judge by. */
export function recentRate({ samples }: Watched, counters: readonly string[]): number {
  const recent = samples.slice(-RECENT_SAMPLES);
  return recent.reduce((total, sample) => total + sumOf(sample, counters) / recent.length, 0);
}
