// Access-Requests to one RADIUS server over UDP, with retransmission (RFC 2865 section 2.5).
import { randomBytes } from "node:crypto";
import type { Socket } from "node:dgram";
import { invalidInput } from "../../base/errors.ts";
import {
  type Endpoint,
  familyOf,
  formatAddress,
  formatEndpoint,
  sameEndpoint,
  socketEndpoint,
} from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";
import { CounterSet } from "../../service/counters.ts";
import { masterSessionKeyIn } from "./mppe_keys.ts";
import {
  type Attribute,
  AUTHENTICATOR_BYTES,
  decodeRadius,
  encodeSigned,
  isAuthenticReply,
  RADIUS_CODE,
} from "./packet.ts";

/** One for each value of the Identifier. */
const MOST_OUTSTANDING = 256;
/** Shorter in all than a PCP client's patience, so that it learns of the failure and the log has the reason. */
const WAITS_MS = [2000, 2000, 4000];

export const RADIUS_COUNTERS = new CounterSet({
  radiusRequests: "Access-Requests made",
  radiusRetransmissions: "Access-Requests sent again",
  radiusTimeouts: "Access-Requests given up without a reply",
  radiusSendErrors: "Access-Requests that the system could not send",
  radiusBusy: `Access-Requests not made because ${MOST_OUTSTANDING} were outstanding`,
  radiusAccepts: "Access-Accepts received",
  radiusRejects: "Access-Rejects received",
  radiusChallenges: "Access-Challenges received",
  radiusDroppedMalformed: "RADIUS replies that were malformed or of an unknown kind",
  radiusDroppedUnexpected: "RADIUS replies from another address, or to no outstanding request",
  radiusDroppedUnauthentic: "RADIUS replies that were unsigned, or signed with another secret",
});
type Counter = keyof typeof RADIUS_COUNTERS.index;

const REPLY_KINDS = ["accept", "reject", "challenge"] as const;
const REPLY_COUNTERS = {
  accept: "radiusAccepts",
  reject: "radiusRejects",
  challenge: "radiusChallenges",
} as const;

export type RadiusOutcome =
  | { kind: typeof REPLY_KINDS[number]; attributes: readonly Attribute[]; msk: Uint8Array | undefined }
  | { kind: "unanswered"; reason: string };

export interface RadiusSettings {
  readonly server: Endpoint;
  readonly secret: string;
  /** Milliseconds to wait after each transmission of a request. */
  readonly waits?: readonly number[];
}

interface Outstanding {
  readonly authenticator: Uint8Array;
  readonly finish: (outcome: RadiusOutcome) => void;
}

const ABANDONED: RadiusOutcome = { kind: "unanswered", reason: "the request was abandoned" };

export class RadiusClient {
  readonly #settings: RadiusSettings;
  readonly #socket: Socket;
  readonly #outstanding = new Map<number, Outstanding>();
  readonly #counts = RADIUS_COUNTERS.allocate();
  #identifier = 0;
  #isClosed = false;

  static async open(settings: RadiusSettings): Promise<RadiusClient> {
    if (settings.secret === "") {
      throw invalidInput("the RADIUS secret is empty", "Give the server's shared secret.");
    }
    const address = familyOf(settings.server.address) === 4 ? 0 : 0n;
    return new RadiusClient(settings, await bindUdp({ address, port: 0 }));
  }

  private constructor(settings: RadiusSettings, socket: Socket) {
    this.#settings = settings;
    this.#socket = socket.on("message", (bytes, { address, port }) => {
      this.#count(this.#receive(bytes, socketEndpoint(address, port)));
    });
  }

  /** Always resolves. */
  request(attributes: readonly Attribute[], signal: AbortSignal): Promise<RadiusOutcome> {
    const unanswered = (reason: string): Promise<RadiusOutcome> =>
      Promise.resolve({ kind: "unanswered", reason });
    if (this.#isClosed || signal.aborted) return Promise.resolve(ABANDONED);
    if (this.#outstanding.size === MOST_OUTSTANDING) {
      this.#count("radiusBusy");
      return unanswered(`${MOST_OUTSTANDING} requests already await the RADIUS server`);
    }
    do this.#identifier = (this.#identifier + 1) % MOST_OUTSTANDING; while (
      this.#outstanding.has(this.#identifier)
    );
    const [identifier, authenticator] = [this.#identifier, randomBytes(AUTHENTICATOR_BYTES)];
    const { server, secret, waits = WAITS_MS } = this.#settings;
    const bytes = encodeSigned({ code: RADIUS_CODE.request, identifier, authenticator, attributes }, secret);
    if (bytes === undefined) return unanswered("the request is too long for RADIUS");

    return new Promise((resolve) => {
      let timer: ReturnType<typeof setTimeout>;
      const abandon = (): void => finish(ABANDONED);
      const finish = (outcome: RadiusOutcome): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", abandon);
        this.#outstanding.delete(identifier);
        resolve(outcome);
      };
      const transmit = (attempt: number): void => {
        if (attempt === waits.length) {
          this.#count("radiusTimeouts");
          const reason = `no valid reply from the RADIUS server ${formatEndpoint(server)}: ` +
            "check the secret, and that it lists this host as a client";
          return finish({ kind: "unanswered", reason });
        }
        this.#count(attempt === 0 ? "radiusRequests" : "radiusRetransmissions");
        timer = setTimeout(() => transmit(attempt + 1), waits[attempt]);
        sendUdp(this.#socket, bytes, formatAddress(server.address), server.port, (error) => {
          if (error) this.#count("radiusSendErrors");
        });
      };
      this.#outstanding.set(identifier, { authenticator, finish });
      signal.addEventListener("abort", abandon);
      transmit(0);
    });
  }

  counters(): Record<Counter, number> {
    return RADIUS_COUNTERS.read([this.#counts]);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    for (const { finish } of this.#outstanding.values()) finish(ABANDONED);
    this.#socket.close();
  }

  #receive(bytes: Uint8Array, from: Endpoint): Counter {
    const { server, secret } = this.#settings;
    if (!sameEndpoint(from, server)) return "radiusDroppedUnexpected";
    const reply = decodeRadius(bytes);
    const kind = REPLY_KINDS.find((kind) => RADIUS_CODE[kind] === reply?.code);
    if (reply === undefined || kind === undefined) return "radiusDroppedMalformed";
    const request = this.#outstanding.get(reply.identifier);
    if (request === undefined) return "radiusDroppedUnexpected";
    if (!isAuthenticReply(reply, request.authenticator, secret)) return "radiusDroppedUnauthentic";
    const { attributes } = reply;
    request.finish({ kind, attributes, msk: masterSessionKeyIn(attributes, request.authenticator, secret) });
    return REPLY_COUNTERS[kind];
  }

  #count(name: Counter): void {
    this.#counts[RADIUS_COUNTERS.index[name]]++;
  }
}
