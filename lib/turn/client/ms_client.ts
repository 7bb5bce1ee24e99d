import { invalidInput } from "../../base/errors.ts";
import { type Address, type Endpoint, familyOf, formatEndpoint, sameEndpoint } from "../../ip/endpoint.ts";
import { type Clock, SYSTEM_CLOCK } from "../../stun/client/clock.ts";
import { StunFailure } from "../../stun/client/failure.ts";
import type { Target } from "../../stun/client/transport.ts";
import type { ServerUri } from "../../stun/client/uri.ts";
import { field } from "../../stun/wire/attribute.ts";
import * as ms from "../ms_wire/attributes.ts";
import { hasMagicCookie, LONGEST_MS_DATA, MsType } from "../ms_wire/message.ts";
import { DEFAULT_LIFETIME } from "../wire.ts";
import { LONGEST_REFRESH_SECONDS, type RelayClient, type TurnEvents } from "./client.ts";
import { findServers, type TurnDns } from "./discovery.ts";
import type { MsConnection } from "./ms_connection.ts";
import { contactMs, type MsContact, type MsRequests, type MsTurnOptions } from "./ms_contact.ts";
import { checkSize, successOf, TurnRefusal } from "./refusal.ts";

export type { MsTurnOptions };

/** MS-TURN section 2.1.1. */
const PSEUDO_TLS_PORT = 443;

/** Never falls back from UDP to TCP, since that would change the kind of relay too. */
export function findMsServers(uri: ServerUri, pseudoTls: boolean, dns: TurnDns): Promise<Target[][]> {
  if (uri.secure) {
    throw invalidInput("MS-TURN has no TLS", "Write the URI as turn:HOST. Pseudo-TLS encrypts nothing.");
  }
  if (uri.address !== undefined && familyOf(uri.address) === 6) {
    throw invalidInput("MS-TURN has no IPv6", "Use the server's IPv4 address.");
  }
  if (!pseudoTls) return findServers({ ...uri, transport: uri.transport ?? "udp" }, 4, dns);
  if (uri.transport === "udp") {
    throw invalidInput("pseudo-TLS contradicts ?transport=udp", "Keep one of the two.");
  }
  return findServers({ ...uri, transport: "tcp", port: uri.port ?? PSEUDO_TLS_PORT }, 4, dns);
}

/** One MS-TURN allocation, which it keeps alive until it is closed. Over TCP its data is a stream for each peer. */
export class MsTurnClient implements RelayClient {
  events: TurnEvents = {};
  readonly target: Target;
  readonly relayed: readonly Endpoint[];
  readonly mapped: Endpoint | undefined;
  readonly realm: string | undefined;
  readonly software = undefined;
  /** In seconds, as last granted. */
  lifetime: number;
  readonly #connection: MsConnection;
  readonly #requests: MsRequests;
  readonly #clock: Clock;
  readonly #permitted = new Set<Address>();
  /** It receives raw from when it is asked for, but is sent to so only once it is confirmed. */
  #active: { readonly peer: Endpoint; isConfirmed: boolean } | undefined;
  /** The latest Allocate request. A server may refuse one that a later one has overtaken. */
  #refreshing: Promise<void> = Promise.resolve();
  #cancelTimer = (): void => {};
  #isClosed = false;

  static async allocate(
    hosts: readonly (readonly Target[])[],
    options: MsTurnOptions,
  ): Promise<MsTurnClient> {
    const client = new MsTurnClient(await contactMs(hosts, options), options);
    if (client.relayed.length > 0 && client.mapped && client.lifetime > 0) return client;
    await client.close();
    throw new StunFailure(
      "malformed",
      client.target,
      "granted an allocation without its addresses or a lifetime",
    );
  }

  private constructor({ connection, requests, granted }: MsContact, { clock = SYSTEM_CLOCK }: MsTurnOptions) {
    this.#connection = connection;
    this.#requests = requests;
    this.#clock = clock;
    this.target = connection.target;
    this.realm = requests.realm;
    this.relayed = granted.getAll(ms.MAPPED_ADDRESS).filter((address) => address !== undefined);
    this.mapped = granted.get(ms.XOR_MAPPED_ADDRESS);
    this.lifetime = granted.get(ms.LIFETIME) ?? DEFAULT_LIFETIME;
    connection.onData = (bytes, peer = this.#active?.peer) => {
      if (peer && this.#permitted.has(peer.address)) this.events.data?.(bytes, peer);
    };
    connection.onClose = (failure) => this.#lose(failure);
    this.#keepAlive();
  }

  /** A Send gives the permission but gets no answer, so a refresh follows, to know that the server has come so far. */
  async permit(...peers: readonly Endpoint[]): Promise<void> {
    for (const peer of peers) this.#sendRequest(peer, undefined);
    await this.#refresh();
  }

  /**
   * Makes the first peer the active destination, and permits later ones. Raw data does not say whom it is
   * from, so while the destination changed, one peer's could be taken for another's.
   */
  async bind(peer: Endpoint): Promise<void> {
    if (this.#active) return await this.permit(peer);
    this.#note(peer);
    const active = this.#active = { peer, isConfirmed: false as boolean };
    try {
      const fields = [...this.#requests.next(), field(ms.DESTINATION_ADDRESS, peer)];
      const response = await this.#connection.request(
        MsType.setActiveDestination,
        fields,
        this.#requests.key,
      );
      successOf(response, this.target, `the peer ${formatEndpoint(peer)}`);
      active.isConfirmed = true;
    } catch (error) {
      this.#active = undefined;
      // Section 3.2.2: without an answer the session is no longer valid.
      if (!(error instanceof TurnRefusal)) this.#lose(error as Error);
      throw error;
    }
  }

  /** Sends to a peer, which also permits it. */
  send(peer: Endpoint, data: Uint8Array): void {
    checkSize(data, LONGEST_MS_DATA);
    const isRaw = this.#active?.isConfirmed && sameEndpoint(this.#active.peer, peer) && !hasMagicCookie(data);
    if (isRaw) this.#connection.sendRaw(data);
    else this.#sendRequest(peer, data);
  }

  /** Tears the allocation down. If the server does not answer, it will expire there. */
  async close(): Promise<void> {
    if (!this.#stop()) return;
    await this.#requests.allocate(this.#connection, 0).catch(() => {});
    this.#connection.close();
  }

  #note(peer: Endpoint): void {
    if (familyOf(peer.address) === 6) throw invalidInput("MS-TURN has no IPv6", "Use an IPv4 peer.");
    this.#permitted.add(peer.address);
  }

  #sendRequest(peer: Endpoint, data: Uint8Array | undefined): void {
    this.#note(peer);
    const fields = [...this.#requests.next(), field(ms.DESTINATION_ADDRESS, peer), field(ms.DATA, data)];
    this.#connection.send(fields, this.#requests.key);
  }

  #refresh(): Promise<void> {
    const refreshed = this.#refreshing.then(async () => {
      const response = await this.#requests.allocate(this.#connection);
      this.lifetime = successOf(response, this.target, "to refresh the allocation").get(ms.LIFETIME) ||
        this.lifetime;
    });
    this.#refreshing = refreshed.catch((error) => this.#lose(error));
    return refreshed;
  }

  #keepAlive(): void {
    if (this.#isClosed) return;
    this.#cancelTimer = this.#clock.after(
      Math.min(this.lifetime / 2, LONGEST_REFRESH_SECONDS) * 1000,
      () => void this.#refresh().then(() => this.#keepAlive(), () => {}),
    );
  }

  #lose(error: Error): void {
    if (!this.#stop()) return;
    this.#connection.close();
    this.events.lost?.(error);
  }

  /** Returns false if it had already stopped. */
  #stop(): boolean {
    if (this.#isClosed) return false;
    this.#cancelTimer();
    return this.#isClosed = true;
  }
}
