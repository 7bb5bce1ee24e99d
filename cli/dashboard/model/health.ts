// Whether traffic flows and, if not, why.
import { brief, percent, timeOfDay } from "../draw/format.ts";
import { viewOf } from "../views/index.ts";
import type { Health } from "../views/view.ts";
import { recentRate, type Watched } from "./history.ts";

/** Any open port meets some strays. */
const NOTABLE_SHARE = 0.02;
const NOTABLE_RATE = 1;
/** Beyond this, a routine drop is more likely a loop or a black hole. */
const ROUTINE_RATE = 10;

type Counter = Readonly<{ name: string; rate: number; total: number; explanation: string }>;

export function counterOf(service: Watched, name: string): Counter {
  const { status, descriptions } = service.snapshot;
  const [total, explanation = ""] = [status.counters[name], descriptions[name]];
  return { name, total, rate: recentRate(service, [name]), explanation };
}

/** The counters of drops and refusals that are not zero, those rising fastest first. */
export function faultsOf(service: Watched): Counter[] {
  const { status } = service.snapshot;
  return Object.entries(status.counters).filter(([name, total]) =>
    total > 0 && viewOf(status).faults.test(name)
  )
    .map(([name]) => counterOf(service, name))
    .sort((a, b) => b.rate - a.rate || b.total - a.total);
}

export function healthOf(service: Watched): Health {
  const { status } = service.snapshot;
  const lastSeen = `last seen at ${timeOfDay(service.seen.epochMs)}, as pid ${status.pid}`;
  if (service.presence === "stopped") {
    return {
      level: "bad",
      state: "stopped",
      reason: lastSeen,
      advice: "It returns here when it starts again.",
    };
  }
  if (service.presence === "silent") {
    return {
      level: "bad",
      state: "not answering",
      reason: lastSeen,
      advice: "Check that it is not suspended or stuck.",
    };
  }
  const view = viewOf(status);
  const trouble = view.trouble?.(status);
  if (trouble) return trouble;
  if (service.samples.length === 0) return { level: "quiet", state: "measuring", reason: "" };

  const flows = view.flows(status);
  const carried = recentRate(service, flows.flatMap(({ counts }) => counts));
  const faults = faultsOf(service).filter(({ name, rate }) =>
    rate >= ROUTINE_RATE || !view.routineFaults?.includes(name)
  );
  const lost = faults.reduce((total, { rate }) => total + rate, 0);
  const share = lost / (lost + carried);
  if (share >= NOTABLE_SHARE) {
    const [{ name, rate, explanation }] = faults;
    return {
      level: share > 0.5 && lost >= NOTABLE_RATE ? "bad" : "doubtful",
      state: `${name.startsWith("drop") ? "dropping" : "refusing"} ${percent(share)}`,
      reason: `${explanation || name} (${brief(rate)}/s)`,
      advice: view.advice,
    };
  }
  if (carried === 0) {
    return {
      level: "quiet",
      state: "idle",
      reason: "no traffic in the last few seconds",
      advice: view.advice,
    };
  }
  const stalled = flows.slice(0, 2).filter(({ counts }) => recentRate(service, counts) === 0);
  if (view.isTwoWay && stalled.length === 1) {
    return {
      level: "doubtful",
      state: "one way",
      reason: `no ${stalled[0].noun} go ${stalled[0].title}`,
      advice: view.advice,
    };
  }
  return { level: "good", state: "flowing", reason: "" };
}
