import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { OPEN_POLICY } from "../../lib/stun/server/config.ts";
import { counterIn, STUN_COUNTERS } from "../../lib/stun/server/counters.ts";
import { Responder } from "../../lib/stun/server/responder.ts";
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

/** A responder on these sites, with its counters. */
export function responderFor(
  policy = {},
  sites = [{ primary: at("198.51.100.1:3478"), alternate: at("198.51.100.2:3479") }],
) {
  const values = STUN_COUNTERS.allocate();
  const responder = new Responder(
    { ...OPEN_POLICY, ...policy, sites, secret: hex("00112233") },
    counterIn(values),
  );
  return Object.assign(responder, { counters: () => STUN_COUNTERS.read([values]) });
}

/** Random numbers from 0 to 1 that repeat from run to run. */
export function seeded(seed) {
  let count = 0;
  return () => hash("sha1", `${seed} ${count++}`, "buffer").readUInt32BE() / 2 ** 32;
}
