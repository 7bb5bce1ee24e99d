interface Conversation<Step> {
  receive(packet: Uint8Array): Promise<Step>;
  close(): void;
}

/** Keeps an EAP conversation's next step until it is polled for, so that a session needs no clock of its own. */
export class EapRun<Step> {
  readonly #conversation: Conversation<Step>;
  readonly #wake: () => void;
  #step: Step | undefined;
  /** From `feed` until the step is taken. */
  isBusy = false;

  constructor(conversation: Conversation<Step>, wake: () => void) {
    this.#conversation = conversation;
    this.#wake = wake;
  }

  get hasStep(): boolean {
    return this.#step !== undefined;
  }

  feed(packet: Uint8Array): void {
    this.isBusy = true;
    this.#conversation.receive(packet).then((step) => {
      this.#step = step;
      this.#wake();
    });
  }

  take(): Step | undefined {
    const step = this.#step;
    this.#step = undefined;
    if (step) this.isBusy = false;
    return step;
  }

  close(): void {
    this.#conversation.close();
  }
}
