import type { Endpoint, Family } from "../../ip/endpoint.ts";
import { type Binding, BINDING_ATTRIBUTES, readBinding } from "../client/binding.ts";
import { sleep } from "../client/clock.ts";
import { describeError, formatTypes } from "../client/failure.ts";
import type { Schedule } from "../client/schedule.ts";
import { Transactions } from "../client/transactions.ts";
import type { Fields } from "../wire/attribute.ts";
import { encodeMessage } from "../wire/encode.ts";
import { BINDING, newTransactionId } from "../wire/header.ts";
import { type Message, parseMessage } from "../wire/message.ts";
import type { Network, UdpSocket } from "./network.ts";

/**
 * Silence is an answer in several tests, so it must not be chance: with a tenth of all packets lost each way,
 * ten tries all fail once in 16 million times.
 */
const TRIES = 10;

export interface Answer {
  readonly message: Message;
  /** Undefined for an answer that cannot be used, and `whyUnusable` says why. */
  readonly binding: Binding | undefined;
  readonly from: Endpoint;
  readonly on: UdpSocket;
  /** Undefined if the request had been repeated. */
  readonly rttMs: number | undefined;
}

export interface Question {
  readonly waitMs: number;
  readonly fields?: Fields;
  readonly classic?: boolean;
  readonly tries?: number;
  /** Wait for the request itself to come back, not for a response. */
  readonly isEcho?: boolean;
}

/** The sockets of one family's tests. An answer is matched to its question whichever of them it reaches. */
export class Session {
  readonly network: Network;
  readonly family: Family;
  readonly #transactions: Transactions<{ from: Endpoint; on: UdpSocket }>;
  readonly #sockets = new Set<UdpSocket>();
  readonly #closing = new AbortController();

  constructor(network: Network, family: Family) {
    this.network = network;
    this.family = family;
    this.#transactions = new Transactions(network.clock);
  }

  /** Aborts when the session closes. */
  get signal(): AbortSignal {
    return this.#closing.signal;
  }

  async open(): Promise<UdpSocket> {
    const socket: UdpSocket = await this.network.openUdp(this.family, (bytes, from) => {
      const message = parseMessage(bytes);
      if (typeof message !== "string") this.#transactions.deliver(message, { from, on: socket });
    });
    if (this.signal.aborted) socket.close();
    else this.#sockets.add(socket);
    return socket;
  }

  /** Sends a Binding request until it is answered. Undefined is silence. */
  ask(socket: UdpSocket, to: Endpoint, question: Question): Promise<Answer | undefined> {
    if (this.signal.aborted) return Promise.resolve(undefined);
    const { fields, classic, waitMs, tries = TRIES, isEcho = false } = question;
    return this.#transactions.run({
      request: encodeMessage({
        method: BINDING,
        class: "request",
        transactionId: newTransactionId(classic),
        fields,
      }),
      schedule: evenSchedule(waitMs, tries),
      send: (request) => socket.send(request, to),
      receive(message, origin, rttMs) {
        const isAwaited = isEcho ? message.class === "request" : ["success", "error"].includes(message.class);
        if (!isAwaited) return undefined;
        // RFC 8489 section 6.3.3.
        const isUnderstood = message.unknownRequired(BINDING_ATTRIBUTES).length === 0;
        return { message, binding: isUnderstood ? readBinding(message) : undefined, rttMs, ...origin };
      },
    });
  }

  /** The socket's public address as this server sees it. */
  async mappedAddress(socket: UdpSocket, server: Endpoint, waitMs: number): Promise<Endpoint | undefined> {
    return (await this.ask(socket, server, { waitMs }))?.binding?.mapped;
  }

  sleep(delayMs: number): Promise<void> {
    return sleep(this.network.clock, delayMs, this.signal);
  }

  /** Whatever still waits for an answer gets silence. */
  close(): void {
    this.#closing.abort();
    this.#transactions.endAll();
    for (const socket of this.#sockets) socket.close();
    this.#sockets.clear();
  }
}

/** Continues "the server answered". */
export function whyUnusable(response: Message): string {
  const unknown = response.unknownRequired(BINDING_ATTRIBUTES);
  if (unknown.length > 0) return `with unknown required attributes: ${formatTypes(unknown)}`;
  return response.class === "error" ? describeError(response) : "without a mapped address";
}

/** Leaves the last quarter of the time for the last request's answer. */
function evenSchedule(waitMs: number, tries: number): Schedule {
  const gap = waitMs * 0.75 / Math.max(1, tries - 1);
  return { sendAt: Array.from({ length: tries }, (_, index) => index * gap), giveUpAt: waitMs };
}
