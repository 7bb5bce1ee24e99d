// Writes to the store, and keeps what it refuses, so that a full disk ends no mapping that is in force.
import { nameOfForward } from "../backend/backend.ts";
import type { Mapping, MappingStore } from "./mapping.ts";

const RETRY_MS = 2000;

export class Journal {
  epochStart: number;
  readonly #store: MappingStore;
  readonly #onFailure: (error: unknown) => void;
  /** No mapping is made while there is a fault, so the table's cap bounds this too. */
  readonly #backlog = new Map<string, { readonly mapping: Mapping; readonly isGone: boolean }>();
  #fault: { readonly error: unknown; readonly retryAt: number } | undefined;

  constructor(store: MappingStore, epochStart: number, onFailure: (error: unknown) => void) {
    this.#store = store;
    this.epochStart = epochStart;
    this.#onFailure = onFailure;
  }

  /** For what must not be granted unless it is stored. */
  saveOrThrow(mapping: Mapping, now: number): void {
    if (this.#fault) throw this.#fault.error;
    this.#store.save([mapping], now);
  }

  record(mappings: readonly Mapping[], change: "changed" | "gone", now: number): void {
    for (const mapping of mappings) {
      this.#backlog.set(nameOfForward(mapping), { mapping, isGone: change === "gone" });
    }
    if (!this.#fault) this.#write(false, now);
  }

  setEpochStart(time: number, now: number): void {
    this.epochStart = time;
    if (!this.#fault) this.#write(true, now);
  }

  retry(now: number): void {
    if (this.#fault && now >= this.#fault.retryAt) this.#write(true, now);
  }

  #write(includesEpoch: boolean, now: number): void {
    const changes = [...this.#backlog.values()];
    try {
      this.#store.forget(changes.filter(({ isGone }) => isGone).map(({ mapping }) => mapping));
      this.#store.save(changes.filter(({ isGone }) => !isGone).map(({ mapping }) => mapping), now);
      if (includesEpoch) this.#store.saveEpochStart(this.epochStart);
      this.#backlog.clear();
      this.#fault = undefined;
    } catch (error) {
      // A run that starts from the stale store then has another epoch, so clients ask again (RFC 6887 section 8.5).
      if (!this.#fault) this.epochStart = now;
      this.#fault = { error, retryAt: now + RETRY_MS };
      this.#onFailure(error);
    }
  }
}
