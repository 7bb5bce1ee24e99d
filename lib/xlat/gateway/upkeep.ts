import { messageOf, NatkitError } from "../../base/errors.ts";
import { log } from "../../service/log.ts";

const RETRY_MS = 1000;

/** An error's cause and remedy, on one line. */
export function causeAndRemedy(error: unknown): string {
  return `${messageOf(error)}${error instanceof NatkitError ? `. ${error.remedy}` : ""}`;
}

/** Work that a change of the network calls for. A failure is logged once, and the work repeated until it is done. */
export class Upkeep {
  readonly #work: () => void;
  #retry: ReturnType<typeof setTimeout> | undefined;
  #trouble = "";

  constructor(work: () => void) {
    this.#work = work;
  }

  readonly run = (): void => {
    this.stop();
    try {
      this.#work();
      this.#trouble = "";
    } catch (error) {
      const trouble = causeAndRemedy(error);
      if (trouble !== this.#trouble) log.error`cannot follow a change of the network: ${trouble}`;
      this.#trouble = trouble;
      this.#retry = setTimeout(this.run, RETRY_MS);
    }
  };

  readonly stop = (): void => clearTimeout(this.#retry);
}
