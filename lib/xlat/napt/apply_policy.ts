// Brings a table's contents in line with its policy, at the start and after a reload.
import { NO_RECORD } from "../../base/shared_records.ts";
import {
  Binding,
  INSIDE,
  KEY_WORDS,
  keyOfBinding,
  OUTSIDE,
  OUTSIDE_PORT,
  Pin,
  REMOTE,
  Session,
} from "./layout.ts";
import type { NaptPolicy } from "./policy.ts";
import { Pool } from "./pool.ts";
import { allocateNapt, type NaptMemory, NaptStore } from "./store.ts";
import type { Napt } from "./table.ts";

/**
 * A new table that holds the static bindings alone, and logs nothing. It is made when first used, since a live
 * translator takes only the policy, for its keeper's table.
 */
export function createNapt(policy: NaptPolicy): Napt {
  let memory: NaptMemory | undefined;
  return {
    policy,
    get memory() {
      if (memory === undefined) {
        memory = allocateNapt(policy.maxSessions);
        applyPolicy(new NaptStore(memory, { ...policy, logBindings: false }), policy, 0, () => {});
      }
      return memory;
    },
  };
}

/** Whether the outside end of the key at `at` is one that the pool gives out. */
export function isInPool(pool: Pool, words: Int32Array, at: number): boolean {
  return pool.portsOf(words[at + OUTSIDE])?.has(words[at + OUTSIDE_PORT] & 0xffff) ?? false;
}

/**
 * Pins the static bindings, and ends the sessions that contradict them or the pool. Returns how many it
 * ended. The caller holds the lock, and `emptyLog` makes room in the binding log.
 */
export function applyPolicy(store: NaptStore, policy: NaptPolicy, now: number, emptyLog: () => void): number {
  const { bindings, sessions } = store;
  const pool = new Pool(policy.pool);
  const wanted = policy.statics.map(keyOfBinding);
  const kept = new Set<number>();
  const displaced = new Set<number>();
  for (const key of wanted) {
    const [byInside, byOutside] = [store.bindingsByInside.find(key), store.bindingsByOutside.find(key)];
    if (byInside === byOutside) kept.add(byInside);
    else displaced.add(byInside).add(byOutside);
  }
  kept.delete(NO_RECORD);
  displaced.delete(NO_RECORD);
  for (let binding = Binding.width; binding <= bindings.last; binding += Binding.width) {
    if (!bindings.isInUse(binding) || kept.has(binding)) continue;
    if (bindings.words[binding + Binding.pin] !== Pin.static && !displaced.has(binding)) continue;
    displaced.add(binding);
    if (store.log.isFull) emptyLog();
    store.setPin(binding, Pin.none, now);
  }

  const before = sessions.count;
  const outsideOf = (words: Int32Array, at: number): string =>
    words.subarray(at + OUTSIDE, at + REMOTE).join();
  const insideOf = (words: Int32Array, at: number): string =>
    words.subarray(at + INSIDE, at + KEY_WORDS).join();
  const reserved = new Set(wanted.flatMap((key) => [outsideOf(key, 0), insideOf(key, 0)]));
  const { words } = sessions;
  for (let session = Session.width; session <= sessions.last; session += Session.width) {
    const binding = words[session + Session.binding];
    if (!sessions.isInUse(session) || kept.has(binding)) continue;
    const isInTheWay = binding === NO_RECORD
      ? reserved.has(outsideOf(words, session)) || reserved.has(insideOf(words, session))
      : displaced.has(binding);
    if (!isInTheWay && isInPool(pool, words, session)) continue;
    if (store.log.isFull) emptyLog();
    store.removeSession(session, now);
  }

  for (const key of wanted) {
    if (store.log.isFull) emptyLog();
    store.setPin(store.bindingsByInside.find(key) || store.addBinding(key, now), Pin.static, now);
  }
  return before - sessions.count;
}
