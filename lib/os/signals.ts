import { libc } from "./libc.ts";

const SIG_SETMASK = 2;
/** A `sigset_t`. */
const EVERY_SIGNAL = new Uint8Array(128).fill(0xff);

/**
 * Runs a call that a signal would make fail, whatever SA_RESTART says. Signals wait or go to another thread
 * meanwhile, and their listeners could not have run before it returned anyway.
 */
export function withoutSignals<Result>(call: () => Result): Result {
  const before = new Uint8Array(EVERY_SIGNAL.length);
  libc().sigprocmask(SIG_SETMASK, EVERY_SIGNAL, before);
  try {
    return call();
  } finally {
    libc().sigprocmask(SIG_SETMASK, before, null);
  }
}
