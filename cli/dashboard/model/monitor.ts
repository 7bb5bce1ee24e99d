// Asks the services every second, and hands the screen one value that holds all it shows.
import { setTimeout as sleep } from "node:timers/promises";
import { collectGarbage } from "../../../lib/os/runtime.ts";
import { listTable, surveyServices } from "../../../lib/service/control_client.ts";
import type { ListRequest } from "../../../lib/service/control_protocol.ts";
import { rankOf } from "../views/index.ts";
import { diagnose, type Diagnosis } from "./diagnosis.ts";
import { advance, EMPTY_WORLD, type World } from "./history.ts";
import { Lister, type Listing, slotOf } from "./lister.ts";

const INTERVAL_MS = 1000;
const SURVEY_TIMEOUT_MS = 1500;
/** Quick listings are drawn together with the counters; a slow one does not hold them up. */
const LISTING_GRACE_MS = 100;
/** Left to itself, Bun lets old frames pile up to several times the memory in use. */
const SAMPLES_BETWEEN_COLLECTIONS = 30;

export interface Readings extends World {
  /** By `slotOf`. */
  readonly listings: ReadonlyMap<string, Listing>;
  readonly diagnosis: Diagnosis;
  readonly isPaused: boolean;
}

export class Monitor {
  #world = EMPTY_WORLD;
  #readings: Readings = {
    ...EMPTY_WORLD,
    listings: new Map(),
    diagnosis: { stage: "unasked" },
    isPaused: false,
  };
  readonly #listers = new Map<string, Lister>();
  readonly #listeners = new Set<() => void>();

  readonly read = (): Readings => this.#readings;

  readonly subscribe = (listener: () => void): () => void => {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  };

  /** Goes on from a first `sample` until the signal, and shows every `stride()`th sample. */
  async run(signal: AbortSignal, stride: () => number): Promise<void> {
    for (let [count, last] = [0, performance.now()]; !signal.aborted; count++) {
      await sleep(Math.max(0, last + INTERVAL_MS - performance.now()));
      last = performance.now();
      if (!signal.aborted) await this.sample(count % stride() === 0);
      if (count % SAMPLES_BETWEEN_COLLECTIONS === 0) collectGarbage();
    }
  }

  /** While paused it still records, so that the graphs have no hole afterwards. */
  async sample(isShown = true): Promise<void> {
    const now = { epochMs: Date.now(), steadyMs: performance.now() };
    const survey = await surveyServices(SURVEY_TIMEOUT_MS);
    const replies = survey.replies.toSorted((a, b) => rankOf(a.status) - rankOf(b.status));
    this.#world = advance(this.#world, { ...survey, replies }, now);
    if (this.#readings.isPaused || !isShown) return;
    const refreshed = Promise.all([...this.#listers.values()].map((lister) => lister.refresh()));
    await Promise.race([refreshed, sleep(LISTING_GRACE_MS)]);
    if (!this.#readings.isPaused) this.#publish({ ...this.#world, listings: this.#listings() });
  }

  togglePause(): void {
    this.#publish({ ...this.#readings.isPaused ? this.#world : {}, isPaused: !this.#readings.isPaused });
  }

  forgetStopped(): void {
    const services = this.#world.services.filter(({ presence }) => presence !== "stopped");
    this.#world = { ...this.#world, services };
    this.#publish({ services: this.#readings.services.filter(({ presence }) => presence !== "stopped") });
  }

  diagnose(): void {
    if (this.#readings.diagnosis.stage === "running") return;
    this.#publish({ diagnosis: { stage: "running" } });
    diagnose().then((diagnosis) => this.#publish({ diagnosis }));
  }

  /** Keeps these rows of a service's table fresh, until the function that it returns is called. */
  readonly watchTable = (id: string, request: ListRequest): () => void => {
    const slot = slotOf(id, request.table);
    const lister = this.#listers.get(slot) ?? new Lister((request) => {
      const service = this.#world.services.find((service) => service.id === id);
      return service?.presence === "running" ? listTable(service.snapshot, request) : undefined;
    }, () => this.#publish({ listings: this.#listings() }));
    this.#listers.set(slot, lister);
    lister.want(request);
    return () => lister.want(undefined);
  };

  #listings(): Map<string, Listing> {
    const listings = new Map<string, Listing>();
    for (const [slot, lister] of this.#listers) {
      if (lister.isUnused) this.#listers.delete(slot);
      else if (lister.listing) listings.set(slot, lister.listing);
    }
    return listings;
  }

  #publish(change: Partial<Readings>): void {
    this.#readings = { ...this.#readings, ...change };
    for (const listener of this.#listeners) listener();
  }
}
