/** The steps that take a service apart again, run last first. */
export class UndoList {
  readonly #steps: (() => unknown)[] = [];

  /** Runs `build`, and if it fails, undoes what it had done. */
  static async building<T>(build: (undo: UndoList) => Promise<T>): Promise<T> {
    const undo = new UndoList();
    try {
      return await build(undo);
    } catch (error) {
      await undo.run();
      throw error;
    }
  }

  add(step: () => unknown): void {
    this.#steps.push(step);
  }

  async run(): Promise<void> {
    while (this.#steps.length > 0) await this.#steps.pop()?.();
  }
}
