// Memory that threads hold in common. Pages that nothing has touched cost no RAM.

export function sharedWords(count: number): Int32Array {
  return new Int32Array(new SharedArrayBuffer(count * 4));
}

/** Fills an array with secret bits, or with fixed ones where a run must be repeatable. */
export type RandomFill = (words: Int32Array<ArrayBuffer>) => void;

export const fillRandomly: RandomFill = (words) => crypto.getRandomValues(words);

export function sharedRandomWords(count: number, random: RandomFill): Int32Array {
  const initial = new Int32Array(count);
  random(initial);
  const shared = sharedWords(count);
  shared.set(initial);
  return shared;
}

const [FREE, HELD, AWAITED] = [0, 1, 2];
/** A holder is done in about a microsecond, which is less than sleeping would take. */
const SPINS = 200;

/** Takes the lock that is the first word of `memory`. */
export function lock(memory: Int32Array): void {
  for (let spin = 0; spin < SPINS; spin++) {
    if (Atomics.compareExchange(memory, 0, FREE, HELD) === FREE) return;
  }
  while (Atomics.exchange(memory, 0, AWAITED) !== FREE) Atomics.wait(memory, 0, AWAITED);
}

export function unlock(memory: Int32Array): void {
  if (Atomics.exchange(memory, 0, FREE) === AWAITED) Atomics.notify(memory, 0, 1);
}
