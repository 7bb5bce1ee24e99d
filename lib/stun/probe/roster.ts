// The first question to every server, all from one socket so that their answers can be compared.
import { NatkitError } from "../../base/errors.ts";
import { type Endpoint, familyOf, formatEndpoint, sameEndpoint } from "../../ip/endpoint.ts";
import type { Binding } from "../client/binding.ts";
import { discover } from "../client/discovery.ts";
import type { Target } from "../client/transport.ts";
import { formatServer, type ServerUri } from "../client/uri.ts";
import type { UdpSocket } from "./network.ts";
import type { ServerOutcome } from "./report.ts";
import { type Session, whyUnusable } from "./session.ts";

/** How many addresses of one name are asked. */
const MOST_ADDRESSES = 2;

/** A server that told us our address. */
export interface Contact {
  readonly server: Endpoint;
  readonly socket: UdpSocket;
  readonly local: Endpoint;
  readonly binding: Binding;
  /** How long its first answer took, lost packets included. */
  readonly delayMs: number;
  /** How long to wait for it in a test, which allows for its distance. */
  readonly waitMs: number;
}

export class Roster {
  /** In the order they answered. */
  readonly contacts: Contact[] = [];
  /** Every address that this host has a route to. */
  readonly targets: Target[] = [];
  /** Whether anything came back over UDP, if only an error. */
  hasHeardUdp = false;
  /** Resolves when every server has answered or been given up. */
  readonly finished: Promise<unknown>;
  readonly #session: Session;
  readonly #timeoutMs: number;
  readonly #onTarget: (target: Target) => void;
  readonly #outcomes: ServerOutcome[][];
  #socket: Promise<UdpSocket> | undefined;
  #news = Promise.withResolvers<void>();

  constructor(
    session: Session,
    servers: readonly ServerUri[],
    timeoutMs: number,
    onTarget: (target: Target) => void,
  ) {
    this.#session = session;
    this.#timeoutMs = timeoutMs;
    this.#onTarget = onTarget;
    this.#outcomes = servers.map((uri) => [outcome(uri, undefined, "not-awaited")]);
    this.finished = Promise.all(servers.map((uri, at) => this.#approach(uri, this.#outcomes[at])));
    // A failure reaches whoever waits in `arrivals`. Once nobody does, it no longer matters.
    this.finished.catch(() => {});
  }

  get outcomes(): ServerOutcome[] {
    return this.#outcomes.flat();
  }

  /** Each contact, as soon as it has answered. */
  async *arrivals(): AsyncGenerator<Contact> {
    for (let next = 0, isFinished = false; !isFinished || next < this.contacts.length;) {
      if (next < this.contacts.length) yield this.contacts[next++];
      else {isFinished = await Promise.race([
          this.#news.promise.then(() => false),
          this.finished.then(() => true),
        ]);}
    }
  }

  /** Records how a server fared that is not asked over UDP. */
  settle(target: Target, result: Pick<ServerOutcome, "status" | "mappedAddress" | "detail">): void {
    for (const list of this.#outcomes) {
      list.forEach((entry, at) => {
        if (entry.address === formatEndpoint(target.endpoint) && entry.status === "not-awaited") {
          list[at] = { ...entry, ...result };
        }
      });
    }
  }

  async #approach(uri: ServerUri, outcomes: ServerOutcome[]): Promise<void> {
    const { family, network: { dns } } = this.#session;
    let targets: Target[];
    try {
      // RFC 5780 section 5.1.
      const preferredServices = uri.secure ? [] : ["stun-behavior"];
      targets = (await discover(uri, { family, dns, preferredServices })).flat().slice(0, MOST_ADDRESSES);
    } catch (error) {
      if (!(error instanceof NatkitError)) throw error;
      outcomes[0] = outcome(uri, undefined, "no-address", error.message);
      return;
    }
    await Promise.all(targets.map(async (target, at) => {
      outcomes[at] = outcome(uri, target, "not-awaited");
      outcomes[at] = await this.#ask(uri, target) ?? outcomes[at];
    }));
  }

  async #ask(uri: ServerUri, target: Target): Promise<ServerOutcome | undefined> {
    const session = this.#session;
    const { clock } = session.network;
    const server = target.endpoint;
    const address = await session.network.sourceAddressFor(server);
    if (address === undefined) return outcome(uri, target, "no-route");
    this.targets.push(target);
    this.#onTarget(target);
    if (target.protocol !== "udp") return undefined;

    const socket = await (this.#socket ??= session.open());
    const started = clock.now();
    const answer = await session.ask(socket, server, { waitMs: this.#timeoutMs });
    if (answer === undefined) return outcome(uri, target, "no-reply");
    const { binding, message } = answer;
    // DNS64 gives an IPv4 server an IPv6 address, and what is learnt there is not about IPv6.
    if (binding && familyOf(binding.mapped.address) !== session.family) {
      this.targets.splice(this.targets.indexOf(target), 1);
      return outcome(uri, target, "no-address", `${formatServer(uri)} is reached through a translator`);
    }
    this.hasHeardUdp = true;
    if (binding === undefined) {
      return outcome(uri, target, "error", `${formatEndpoint(server)} answered ${whyUnusable(message)}`);
    }
    const source = await session.network.sourceAddressFor(server, binding.mapped.address) ?? address;
    if (!this.contacts.some((known) => sameEndpoint(known.server, server))) {
      const delayMs = clock.now() - started;
      const waitMs = this.#timeoutMs * 0.55 + delayMs;
      this.contacts.push({
        server,
        socket,
        local: { address: source, port: socket.port },
        binding,
        delayMs,
        waitMs,
      });
      this.#news.resolve();
      this.#news = Promise.withResolvers();
    }
    return { ...outcome(uri, target, "answered"), mappedAddress: formatEndpoint(binding.mapped) };
  }
}

function outcome(
  uri: ServerUri,
  target: Target | undefined,
  status: ServerOutcome["status"],
  detail?: string,
): ServerOutcome {
  const address = target ? formatEndpoint(target.endpoint) : null;
  return { server: formatServer(uri), address, status, mappedAddress: null, detail: detail ?? null };
}

export function isTranslated({ binding, local }: Contact): boolean {
  return !sameEndpoint(binding.mapped, local);
}
