/** Runs the actions of one key in turn, and those of different keys side by side. */
export class Turns<Key> {
  readonly #last = new Map<Key, Promise<unknown>>();

  take<T>(key: Key, action: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(action);
    const turn: Promise<unknown> = result.catch(() => {}).then(() =>
      this.#last.get(key) === turn && this.#last.delete(key)
    );
    this.#last.set(key, turn);
    return result;
  }

  /** Resolves once no action is under way. */
  async settle(): Promise<void> {
    while (this.#last.size > 0) await Promise.all(this.#last.values());
  }
}
