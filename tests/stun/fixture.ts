import assert from "node:assert/strict";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { encodeMessage } from "../../lib/stun/wire/encode.ts";
import { BINDING, newTransactionId } from "../../lib/stun/wire/header.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";

export const hex = (text) => Uint8Array.fromHex(text.replace(/\s/g, ""));
export const at = (text) => parseEndpoint(text);

export function parsed(bytes) {
  const message = parseMessage(bytes);
  assert.equal(typeof message, "object", `refused as ${message}`);
  return message;
}

/** The bytes of a Binding request, or of whatever `options` make it. */
export const build = (fields = [], { classic = false, ...options } = {}) =>
  encodeMessage({
    method: BINDING,
    class: "request",
    transactionId: newTransactionId(classic),
    fields,
    ...options,
  });

/** Time that passes only while `run` waits, and then as fast as it can. */
export class VirtualClock {
  #now = 0;
  #timers = new Set();

  now = () => this.#now;

  after(delayMs, action) {
    const timer = { due: this.#now + Math.max(0, delayMs), action };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  async run(work) {
    let isDone = false;
    work.finally(() => isDone = true).catch(() => {});
    for (let steps = 0; steps < 100_000; steps++) {
      await new Promise((resolve) => setImmediate(resolve));
      if (isDone) return work;
      assert.ok(this.#timers.size > 0, "it waits for nothing");
      this.#now = Math.min(...[...this.#timers].map(({ due }) => due));
      for (const timer of [...this.#timers]) {
        if (timer.due === this.#now && this.#timers.delete(timer)) timer.action();
      }
    }
    throw new Error("it does not end");
  }
}
