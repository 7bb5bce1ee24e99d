/** How many freed places wait, for their last holders to come back, before unused ones stop being preferred. */
const MOST_RESTING = 65536;

/** The free places of a pool. Finding one takes constant time on average, however full the pool is. */
export class FreeList {
  readonly #size: number;
  readonly #isTaken: (index: number) => boolean;
  /** No place from here on has been drawn. */
  #unused = 0;
  /** A queue in two stacks. A place may be taken by name while it is in it. */
  #arriving: number[] = [];
  #leaving: number[] = [];
  readonly #queued = new Set<number>();

  constructor(size: number, isTaken: (index: number) => boolean) {
    this.#size = size;
    this.#isTaken = isTaken;
  }

  /** An unused place, or else the one that has been free for longest. Give it back if it is not taken. */
  draw(): number | undefined {
    while (this.#unused < this.#size || this.#queued.size > 0) {
      const prefersUnused = this.#unused < this.#size && this.#queued.size < MOST_RESTING;
      const index = prefersUnused ? this.#unused++ : this.#dequeue();
      if (!this.#isTaken(index)) return index;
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
