import type { Socket } from "node:net";
import { invalidInput, NatkitError } from "../../base/errors.ts";
import { type Address, type Endpoint, familyOf, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import { type EndpointKey, endpointKey } from "../../ip/udp.ts";
import type { StunClient } from "../../stun/client/client.ts";
import { type Clock, SYSTEM_CLOCK } from "../../stun/client/clock.ts";
import { StunFailure } from "../../stun/client/failure.ts";
import { isReliable, type Target } from "../../stun/client/transport.ts";
import { field, type Fields } from "../../stun/wire/attribute.ts";
import { ERROR_CODE, SOFTWARE, XOR_MAPPED_ADDRESS } from "../../stun/wire/attributes.ts";
import { SERVER_ERROR } from "../../stun/wire/error_codes.ts";
import { readUint16 } from "../../stun/wire/header.ts";
import type { Message } from "../../stun/wire/message.ts";
import * as wire from "../wire.ts";
import { type AllocateOptions, type Contact, contact } from "./contact.ts";
import { openDataConnection } from "./data_connection.ts";
import { checkSize, successOf, TurnRefusal } from "./refusal.ts";

export interface TurnEvents {
  data?(bytes: Uint8Array, peer: Endpoint): void;
  icmp?(report: wire.IcmpReport, peer: Endpoint): void;
  /** A peer has connected to a TCP relay. `accept` must be called within 30 seconds, or not at all. */
  connection?(accept: () => Promise<Socket>, peer: Endpoint): void;
  /** The allocation has ended other than by `close`. */
  lost?(error: Error): void;
}

/** What the clients of both dialects offer. */
export type RelayClient = Pick<
  TurnClient,
  | "events"
  | "target"
  | "relayed"
  | "mapped"
  | "realm"
  | "software"
  | "lifetime"
  | "permit"
  | "bind"
  | "send"
  | "close"
>;

/** RFC 8656 section 8: a minute before it expires. */
const REFRESH_MARGIN = 60;
const RETRY_MS = 5000;
/** RFC 6062 section 4.3. */
const RECONNECT_MS = 10_000;
/** Keeps a server's lifetime from overflowing a timer. */
export const LONGEST_REFRESH_SECONDS = 3600;

/** One allocation, which it keeps alive with its permissions and channels until it is closed. */
export class TurnClient {
  events: TurnEvents = {};
  readonly target: Target;
  readonly relayed: readonly Endpoint[];
  readonly mapped: Endpoint | undefined;
  readonly realm: string | undefined;
  readonly software: string | undefined;
  /** In seconds, as last granted. */
  lifetime: number;
  readonly #stun: StunClient;
  readonly #openData: (naming: Message) => Promise<Socket>;
  readonly #clock: Clock;
  /** With the peer to name when refreshing, unless a channel does that. */
  readonly #permitted = new Map<Address, Endpoint | undefined>();
  /** A channel receives from when it is asked for, but sends only once it is confirmed (section 12). */
  readonly #peersByChannel = new Map<number, Endpoint>();
  readonly #confirmed = new Map<EndpointKey, number>();
  /** When each peer may next be connected to: never while a Connect for it is unanswered. */
  readonly #connectAfter = new Map<EndpointKey, number>();
  readonly #cancelTimers = new Set<() => void>();
  #isClosed = false;

  static async allocate(
    hosts: readonly (readonly Target[])[],
    options: AllocateOptions,
  ): Promise<TurnClient> {
    const client = new TurnClient(await contact(hosts, options), options);
    if (client.relayed.length > 0 && client.lifetime > 0) return client;
    await client.close();
    throw new StunFailure(
      "malformed",
      client.target,
      "granted an allocation without an address or a lifetime",
    );
  }

  private constructor({ stun, handlers, credentials, granted }: Contact, options: AllocateOptions) {
    this.#stun = stun;
    this.#clock = options.clock ?? SYSTEM_CLOCK;
    this.target = stun.target;
    this.realm = credentials.realm;
    this.#openData = (message) =>
      openDataConnection(stun.target, message.get(wire.CONNECTION_ID), { ...options, credentials });
    this.relayed = granted.getAll(wire.XOR_RELAYED_ADDRESS).filter((address) => address !== undefined);
    this.mapped = granted.get(XOR_MAPPED_ADDRESS);
    this.software = granted.get(SOFTWARE);
    this.lifetime = granted.get(wire.LIFETIME) ?? 0;
    handlers.onMessage = (message) => this.#indication(message);
    handlers.onData = (frame) => this.#channelData(frame);
    handlers.onClose = (failure) => this.#lose(failure);
    this.#keepAlive(() => this.lifetime, async () => {
      const answer = await this.#request(
        wire.Method.refresh,
        [field(wire.LIFETIME, options.lifetime)],
        "to refresh the allocation",
      );
      this.lifetime = answer.get(wire.LIFETIME) || this.lifetime;
    });
    this.#keepAlive(() => wire.PERMISSION_LIFETIME, () => this.#refreshPeers());
  }

  /** Lets these peers' addresses send to the relay, and be sent to. */
  async permit(...peers: readonly Endpoint[]): Promise<void> {
    for (const peer of peers) this.#checkFamily(peer);
    const what = `the peer ${peers.map(({ address }) => formatAddress(address)).join(", ")}`;
    await this.#request(
      wire.Method.createPermission,
      peers.map((peer) => field(wire.XOR_PEER_ADDRESS, peer)),
      what,
    );
    for (const peer of peers) this.#permitted.set(peer.address, peer);
  }

  /** Permits a peer and gives it a channel, which has less overhead than indications. */
  async bind(peer: Endpoint): Promise<void> {
    this.#checkFamily(peer);
    const known = [...this.#peersByChannel].find(([, other]) => endpointKey(other) === endpointKey(peer));
    const channel = known?.[0] ?? wire.FIRST_CHANNEL + this.#peersByChannel.size;
    if (channel > wire.LAST_CHANNEL) {
      throw invalidInput("an allocation has only 4,096 channels", "Send to further peers without one.");
    }
    this.#peersByChannel.set(channel, peer);
    const fields = [field(wire.CHANNEL_NUMBER, channel), field(wire.XOR_PEER_ADDRESS, peer)];
    await this.#request(wire.Method.channelBind, fields, `the peer ${formatEndpoint(peer)}`);
    this.#confirmed.set(endpointKey(peer), channel);
    if (!this.#permitted.has(peer.address)) this.#permitted.set(peer.address, undefined);
  }

  /** Sends one datagram. It is dropped unless the peer is permitted (section 11.1). */
  send(peer: Endpoint, data: Uint8Array, dontFragment = false): void {
    checkSize(data, wire.LONGEST_DATA);
    const channel = dontFragment ? undefined : this.#confirmed.get(endpointKey(peer));
    if (channel !== undefined) {
      return this.#stun.send(wire.encodeChannelData(channel, data, isReliable(this.target.protocol)));
    }
    if (!this.#permitted.has(peer.address)) return;
    const fields = [
      field(wire.XOR_PEER_ADDRESS, peer),
      field(wire.DATA, data),
      dontFragment && field(wire.DONT_FRAGMENT, true),
    ];
    this.#stun.indicate(wire.Method.send, fields);
  }

  /** Opens a connection to a peer from a TCP relay (RFC 6062 section 4.3). */
  async connect(peer: Endpoint): Promise<Socket> {
    const [key, waits, what] = [
      endpointKey(peer),
      this.#connectAfter,
      `to connect to ${formatEndpoint(peer)}`,
    ];
    for (const [other, time] of waits) if (time <= this.#clock.now()) waits.delete(other);
    if (waits.has(key)) {
      throw new NatkitError(
        "failed",
        `it is too early ${what} again`,
        "Wait for the last attempt, and ten seconds after a failure.",
      );
    }
    waits.set(key, Infinity);
    const answer = await this.#request(wire.Method.connect, [field(wire.XOR_PEER_ADDRESS, peer)], what).catch(
      (error) => {
        const hasFailed = error instanceof TurnRefusal && error.status === wire.CONNECTION_FAILURE.code;
        waits.set(key, this.#clock.now() + (hasFailed ? RECONNECT_MS : 0));
        throw error;
      },
    );
    waits.delete(key);
    return await this.#openData(answer);
  }

  /** Deletes the allocation. If the server does not answer, it will expire there. */
  async close(): Promise<void> {
    if (!this.#stop()) return;
    await this.#stun.request(wire.Method.refresh, [field(wire.LIFETIME, 0)]).catch(() => {});
    this.#stun.close();
  }

  /** Sections 10.1 and 12.1. */
  #checkFamily({ address }: Endpoint): void {
    if (this.relayed.some((relay) => familyOf(relay.address) === familyOf(address))) return;
    throw new NatkitError(
      "failed",
      `the peer ${formatAddress(address)} is not of the relay's address family`,
      `Ask for an IPv${familyOf(address)} relay, or a dual one.`,
    );
  }

  async #request(method: number, fields: Fields, what: string): Promise<Message> {
    const response = await this.#stun.request(method, fields);
    // Section 5: the allocation no longer exists.
    if (response.message.get(ERROR_CODE)?.code === wire.ALLOCATION_MISMATCH.code) {
      this.#lose(new TurnRefusal(this.target, what, response.message));
    }
    return successOf(response, this.target, what);
  }

  /** One peer that the server no longer allows must not cost the others their refresh. */
  async #refreshPeers(): Promise<void> {
    const unlessRefused = (error: unknown): void => {
      // Being busy is no refusal: without another try, the permission would lapse.
      const codes = [wire.ALLOCATION_MISMATCH.code, SERVER_ERROR.code];
      if (!(error instanceof TurnRefusal) || codes.includes(error.status)) throw error;
    };
    for (const peer of this.#permitted.values()) if (peer) await this.permit(peer).catch(unlessRefused);
    for (const peer of this.#peersByChannel.values()) {
      if (this.#confirmed.has(endpointKey(peer))) await this.bind(peer).catch(unlessRefused);
    }
  }

  /** Runs `refresh` shortly before each lifetime ends, and again after silence for as long as time is left. */
  #keepAlive(lifetime: () => number, refresh: () => Promise<void>): void {
    const expires = this.#clock.now() + lifetime() * 1000;
    const after = (delayMs: number): void => {
      if (this.#isClosed) return;
      const cancel = this.#clock.after(delayMs, () => {
        this.#cancelTimers.delete(cancel);
        refresh().then(() => this.#keepAlive(lifetime, refresh), (error) => {
          const isFinal = (error instanceof TurnRefusal && error.status < 500) ||
            this.#clock.now() + RETRY_MS >= expires;
          return isFinal ? this.#lose(error) : after(RETRY_MS);
        });
      });
      this.#cancelTimers.add(cancel);
    };
    after(Math.min(Math.max(lifetime() - REFRESH_MARGIN, lifetime() / 2), LONGEST_REFRESH_SECONDS) * 1000);
  }

  /** Sections 11.4 and 11.6: nothing is taken from a peer that we did not permit ourselves. */
  #indication(message: Message): void {
    const peer = message.get(wire.XOR_PEER_ADDRESS);
    if (message.class !== "indication" || peer === undefined || !this.#permitted.has(peer.address)) return;
    if (message.unknownRequired(wire.TURN_ATTRIBUTES).length > 0) return;
    const [data, report] = [message.get(wire.DATA), message.get(wire.ICMP)];
    if (message.method === wire.Method.connectionAttempt) {
      this.events.connection?.(
        () => this.#openData(message),
        peer,
      );
    } else if (message.method === wire.Method.data) {
      if (data) this.events.data?.(data, peer);
      else if (report) this.events.icmp?.(report, peer);
    }
  }

  #channelData(frame: Uint8Array): void {
    const [peer, data] = [this.#peersByChannel.get(readUint16(frame, 0)), wire.channelPayload(frame)];
    if (peer && data) this.events.data?.(data, peer);
  }

  #lose(error: Error): void {
    if (!this.#stop()) return;
    this.#stun.close();
    this.events.lost?.(error);
  }

  /** Returns false if it had already stopped. */
  #stop(): boolean {
    if (this.#isClosed) return false;
    for (const cancel of this.#cancelTimers) cancel();
    return this.#isClosed = true;
  }
}
