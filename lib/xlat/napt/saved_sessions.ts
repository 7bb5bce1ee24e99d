// Sessions as a file, in little-endian words: a header, the sessions, and the CRC-32 of all that.
import { crc32 } from "node:zlib";
import { NO_RECORD } from "../../base/shared_records.ts";
import { ICMP, TCP, UDP } from "../../ip/protocol.ts";
import { isInPool } from "./apply_policy.ts";
import {
  copyWords,
  INSIDE_PORT,
  KEY_WORDS,
  OUTSIDE_PORT,
  REMOTE_PORT,
  Session,
  TICKS_PER_SECOND,
} from "./layout.ts";
import { LONGEST_TIMEOUT } from "./policy.ts";
import type { Pool } from "./pool.ts";
import type { NaptStore } from "./store.ts";
import { STATE_MASK } from "./tcp_state.ts";

/** "NAPT". */
const MAGIC = 0x5450414e;
const VERSION = 1;
/** After the magic and the version: the time of saving, in Unix seconds. */
const [SAVED_AT, HEADER] = [2, 3];
/** After a session's key: its remaining life in tenths of a second, its TCP state, and whether it has a binding. */
const [REMAINING, STATE, IS_BOUND, WIDTH] = [KEY_WORDS, KEY_WORDS + 1, KEY_WORDS + 2, KEY_WORDS + 3];
/** The state's second byte has the flags of `Origin`, by which PCP spares a session. */
const ORIGIN_SHIFT = 8;

export interface Clocks {
  /** The table's. */
  readonly now: number;
  readonly unixSeconds: number;
}

export function encodeSessions(store: NaptStore, { now, unixSeconds }: Clocks): Uint8Array {
  const { sessions } = store;
  const file = new Int32Array(HEADER + sessions.count * WIDTH + 1);
  file.set([MAGIC, VERSION, unixSeconds]);
  const { words } = sessions;
  for (let at = HEADER, session = Session.width; session <= sessions.last; session += Session.width) {
    if (!sessions.isInUse(session)) continue;
    copyWords(words, session, file, at, KEY_WORDS);
    file[at + REMAINING] = words[session + Session.expires] - now;
    const isBound = words[session + Session.binding] !== NO_RECORD;
    const origin = isBound ? store.originOf(session) : 0;
    file[at + STATE] = words[session + Session.state] & STATE_MASK | origin << ORIGIN_SHIFT;
    file[at + IS_BOUND] = Number(isBound);
    at += WIDTH;
  }
  const bytes = new Uint8Array(file.buffer);
  file[file.length - 1] = crc32(bytes.subarray(0, -4));
  return bytes;
}

/** The file's words. Throws the reason if it is not one that `encodeSessions` wrote. */
export function checkSavedSessions(bytes: Uint8Array): Int32Array {
  const file = new Int32Array(Math.ceil(bytes.length / 4));
  new Uint8Array(file.buffer).set(bytes);
  if (file[0] !== MAGIC) throw new Error("it is not a file of sessions");
  if (file[1] !== VERSION) {
    throw new Error(`its format is version ${file[1]}, and this natkit reads ${VERSION}`);
  }
  if (bytes.length % (WIDTH * 4) !== (HEADER + 1) * 4) throw new Error("it is cut short");
  if (file[file.length - 1] >>> 0 !== crc32(bytes.subarray(0, -4))) throw new Error("its checksum is wrong");
  return file;
}

/**
 * Adds the saved sessions that are still alive and that fit the pool, the cap and the static bindings. Returns
 * how many were saved. `emptyLog` makes room in the binding log.
 */
export function restoreSessions(
  file: Int32Array,
  store: NaptStore,
  pool: Pool,
  clocks: Clocks,
  emptyLog: () => void,
): number {
  const { now, unixSeconds } = clocks;
  // A clock that was set back counts as no time passed.
  const elapsed = Math.max(0, (unixSeconds - file[SAVED_AT]) | 0) * TICKS_PER_SECOND;
  const key = new Int32Array(KEY_WORDS);
  const { words } = store.sessions;
  for (let at = HEADER; at + WIDTH < file.length && !store.sessions.isFull; at += WIDTH) {
    copyWords(file, at, key, 0, KEY_WORDS);
    if (!isPossible(key, file[at + REMAINING]) || isTaken(store, key)) continue;
    const isBound = file[at + IS_BOUND] === 1;
    const binding = store.bindingsByOutside.find(key);
    const fits = isBound ? binding === store.bindingsByInside.find(key) : !store.isPinned(binding);
    if (file[at + REMAINING] <= elapsed || !fits || !(store.isPinned(binding) || isInPool(pool, key, 0))) {
      continue;
    }
    if (store.log.isFull) emptyLog();
    const owner = isBound ? binding || store.addBinding(key, now) : NO_RECORD;
    const session = store.addSession(key, owner, now, file[at + STATE] >> ORIGIN_SHIFT & 0xff);
    words[session + Session.expires] = now + file[at + REMAINING] - elapsed;
    words[session + Session.state] = file[at + STATE] & STATE_MASK;
  }
  return (file.length - HEADER - 1) / WIDTH;
}

/** A checksum shows only that the file is as it was written. */
function isPossible(key: Int32Array, remaining: number): boolean {
  const protocol = key[INSIDE_PORT] >> 16;
  return [TCP, UDP, ICMP].includes(protocol) && key[OUTSIDE_PORT] >> 16 === protocol &&
    key[REMOTE_PORT] >> 16 === 0 && remaining <= LONGEST_TIMEOUT * TICKS_PER_SECOND;
}

function isTaken({ sessionsByInside, sessionsByOutside }: NaptStore, key: Int32Array): boolean {
  return sessionsByInside.find(key) !== NO_RECORD || sessionsByOutside.find(key) !== NO_RECORD;
}
