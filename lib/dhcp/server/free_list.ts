/** How many freed places wait, for their last holders to come back, before unused ones stop being preferred. */
const MOST_RESTING = 65536;

const wordOf = (index: number): number => Math.floor(index / 32);
const bitOf = (index: number): number => 1 << index % 32;

/** The free places of a pool. Finding one takes constant time on average, however full the pool is. */
export class FreeList {
  readonly #size: number;
  /** A bit for each place. A pool may have billions, so only words with a bit set are kept. */
  readonly #taken = new Map<number, number>();
  /** No place from here on has been drawn. */
  #unused = 0;
  /** A queue in two stacks. A place may be taken by name while it is in it. */
  #arriving: number[] = [];
  #leaving: number[] = [];
  readonly #queued = new Set<number>();

  constructor(size: number) {
    this.#size = size;
  }

  isTaken(index: number): boolean {
    return ((this.#taken.get(wordOf(index)) ?? 0) & bitOf(index)) !== 0;
  }

  mark(index: number, isTaken: boolean): void {
    const old = this.#taken.get(wordOf(index)) ?? 0;
    const word = isTaken ? old | bitOf(index) : old & ~bitOf(index);
    if (word === 0) this.#taken.delete(wordOf(index));
    else this.#taken.set(wordOf(index), word);
  }

  /** An unused place, or else the one that has been free for longest. Give it back if it is not taken. */
  draw(): number | undefined {
    while (this.#unused < this.#size || this.#queued.size > 0) {
      const prefersUnused = this.#unused < this.#size && this.#queued.size < MOST_RESTING;
      const index = prefersUnused ? this.#unused++ : this.#dequeue();
      if (!this.isTaken(index)) return index;
    }
  }

  giveBack(index: number): void {
    if (index >= this.#unused || this.#queued.has(index)) return;
    this.#queued.add(index);
    this.#arriving.push(index);
  }

  #dequeue(): number {
    if (this.#leaving.length === 0) [this.#leaving, this.#arriving] = [this.#arriving.reverse(), []];
    const index = this.#leaving.pop() as number;
    this.#queued.delete(index);
    return index;
  }
}
