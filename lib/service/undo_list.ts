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

  /** A step that fails keeps no other from running. The first failure is thrown at the end. */
  async run(): Promise<void> {
    const failures: unknown[] = [];
    while (this.#steps.length > 0) {
      try {
        await this.#steps.pop()?.();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }
}
