// A PCP and NAT-PMP server. It is given datagrams and times, and returns what to send.
import { type Address, type Endpoint, familyOf } from "../../ip/endpoint.ts";
import type { Backend } from "../backend/backend.ts";
import { checkOptions } from "../wire/check_options.ts";
import { ALL_HOSTS_IPV4, ALL_NODES_IPV6, ALL_PROTOCOLS, CLIENT_PORT } from "../wire/constants.ts";
import {
  encodeErrorResponse,
  encodeResponse,
  type MapRequest,
  parseRequest,
  type PeerRequest,
} from "../wire/message.ts";
import {
  encodeNatPmpResponse,
  encodeNatPmpUnsupportedOpcode,
  isNatPmp,
  parseNatPmpRequest,
} from "../wire/nat_pmp.ts";
import { findOption } from "../wire/options.ts";
import { RESULT } from "../wire/results.ts";
import { authorize, type Claim } from "./authority.ts";
import { PCP_COUNTERS, type PcpCounter } from "./counters.ts";
import { type Ask, deleteInbound, grantInbound, grantPeer, isRefusal, type Outcome } from "./grants.ts";
import { Journal } from "./journal.ts";
import { Ledger } from "./ledger.ts";
import type { Mapping, MappingStore, Path } from "./mapping.ts";
import type { MappingTable } from "./mapping_table.ts";
import {
  askOfNatPmp,
  askOfPcp,
  echoOf,
  encodeAnnouncement,
  encodeNatPmpOutcome,
  responseOf,
  updateOf,
} from "./messages.ts";
import type { PcpPolicy } from "./policy.ts";
import { Repeater } from "./repeater.ts";

export interface ServerParts {
  readonly backend: Backend;
  readonly store: MappingStore;
  /** Whether the address is that of another host, on the internal side. */
  isInternal(address: Address): boolean;
  /** Told when the back end or the store throws. */
  onFailure(error: unknown): void;
  /** From 0 up to 1. */
  random(): number;
}

/** What the last run left. */
export interface Inheritance {
  readonly mappings: readonly Mapping[];
  /** Undefined if any mapping may have been lost. */
  readonly epochStart: number | undefined;
}

export interface Notice {
  readonly bytes: Uint8Array;
  readonly to: Endpoint;
  /** Undefined for each of the server's addresses of that family. */
  readonly from?: Address;
  /** Whose mapping it is about. */
  readonly user?: string;
}

const REFUSAL_COUNTERS = new Map<number, PcpCounter>([
  [RESULT.NOT_AUTHORIZED, "requestsNotAuthorized"],
  [RESULT.AUTHENTICATION_REQUIRED, "requestsUnauthenticated"],
  [RESULT.USER_EX_QUOTA, "requestsOverQuota"],
  [RESULT.NO_RESOURCES, "requestsWithoutPort"],
  [RESULT.CANNOT_PROVIDE_EXTERNAL, "requestsWithoutPort"],
  [RESULT.NETWORK_FAILURE, "requestsWithoutAddress"],
]);

/** RFC 6887 sections 14.1.3 and 14.2. */
const [ANNOUNCEMENTS, UPDATES] = [10, 3];

export class PcpServer {
  readonly counts: Float64Array = PCP_COUNTERS.allocate();
  readonly #parts: ServerParts;
  readonly #journal: Journal;
  readonly #ledger: Ledger;
  readonly #announcements = new Repeater();
  readonly #updates = new Repeater();
  /** The result to tell each client, until it renews the mapping. */
  readonly #news = new Map<Mapping, number>();
  /** The one that NAT-PMP clients were last told. */
  #externalIpv4: Address | undefined;

  constructor(policy: PcpPolicy, parts: ServerParts, { mappings, epochStart }: Inheritance, now: number) {
    this.#parts = parts;
    this.#journal = new Journal(parts.store, now, parts.onFailure);
    this.#ledger = new Ledger(policy, parts.backend, this.#journal, parts.random);
    this.#externalIpv4 = parts.backend.externalAddress(0);
    // Section 8.5: only an IPv4 mapping can show that the external address is still that of the last run.
    const mayHaveMoved = this.#externalIpv4 !== undefined &&
      !mappings.some(({ external }) => familyOf(external.address) === 4);
    this.#journal.setEpochStart(mayHaveMoved ? now : epochStart ?? now, now);
    this.#announcements.start(ANNOUNCEMENTS, now);
    // The expired ones go in too, so that removing them ends the flows they left running.
    this.#rebuild(mappings, now);
    this.#expire(now);
  }

  get table(): MappingTable {
    return this.#ledger.table;
  }

  /** RFC 6887 section 8.5. */
  epoch(now: number): number {
    return Math.floor((now - this.#journal.epochStart) / 1000) >>> 0;
  }

  count(counter: PcpCounter, amount = 1): void {
    this.counts[PCP_COUNTERS.index[counter]] += amount;
  }

  /** Call after the back end's settings or external address have changed. */
  reconfigure(policy: PcpPolicy, now: number): void {
    this.#ledger.policy = policy;
    this.#rebuild([...this.table.all].filter(({ kind }) => kind !== "static"), now);
  }

  /** The replies. Whatever they grant is already in force and stored. */
  receive(bytes: Uint8Array, path: Path, now: number): Uint8Array[] {
    this.#expire(now);
    const speaksNatPmp = isNatPmp(bytes) && familyOf(path.client.address) === 4;
    const replies = speaksNatPmp ? this.#answerNatPmp(bytes, path, now) : this.#answerPcp(bytes, path, now);
    this.count(replies.length === 0 ? "requestsIgnored" : speaksNatPmp ? "natPmpRequests" : "pcpRequests");
    return replies;
  }

  /** Call a few times a second. */
  tick(now: number): Notice[] {
    this.#journal.retry(now);
    this.#expire(now);
    const epoch = this.epoch(now);
    const announcements = this.#announcements.isDue(now) ? this.#announce(epoch) : [];
    if (!this.#updates.isDue(now)) return announcements;
    const updates = [...this.#news]
      .filter(([mapping, result]) => result !== RESULT.SUCCESS || this.table.all.has(mapping))
      .map(([mapping, result]): Notice => ({
        bytes: encodeResponse(updateOf(mapping, result, epoch, now)),
        to: mapping.path.client,
        from: mapping.path.server,
        user: mapping.path.user,
      }));
    if (this.#updates.isDone) this.#news.clear();
    return [...updates, ...announcements];
  }

  #announce(epoch: number): Notice[] {
    const bytes = encodeAnnouncement(epoch);
    const notices = [ALL_HOSTS_IPV4, ALL_NODES_IPV6].map((address) => ({
      bytes,
      to: { address, port: CLIENT_PORT },
    }));
    // RFC 6886 section 3.2.1.
    return this.#parts.backend.externalAddress(0) === undefined
      ? notices
      : [...notices, { ...notices[0], bytes: this.#encodeAddress(0, epoch) }];
  }

  #encodeAddress(host: Address, epoch: number): Uint8Array {
    const address = this.#parts.backend.externalAddress(host);
    const result = address === undefined ? RESULT.NETWORK_FAILURE : RESULT.SUCCESS;
    return encodeNatPmpResponse({ opcode: "ADDRESS", result, epoch, externalAddress: Number(address ?? 0) });
  }

  #rebuild(mappings: readonly Mapping[], now: number): void {
    const { moved, lost } = this.#ledger.rebuild(mappings, now);
    this.count("mappingsMoved", moved.length);
    this.count("mappingsLost", lost.length);
    const before = this.#externalIpv4;
    this.#externalIpv4 = this.#parts.backend.externalAddress(0) ?? before;
    if (moved.length + lost.length === 0 && this.#externalIpv4 === before) return;
    this.#news.clear();
    for (
      const [changed, result] of [[moved, RESULT.SUCCESS], [lost, RESULT.CANNOT_PROVIDE_EXTERNAL]] as const
    ) {
      for (const mapping of changed) if (mapping.kind !== "NAT-PMP") this.#news.set(mapping, result);
    }
    this.#updates.start(UPDATES, now);
    this.#announcements.start(ANNOUNCEMENTS, now);
    // Section 8.5: a new external address starts a new epoch too.
    this.#journal.setEpochStart(now, now);
  }

  #expire(now: number): void {
    const due = this.table.due(now);
    try {
      this.#ledger.close(due, now);
      this.count("mappingsExpired", due.length);
    } catch (error) {
      this.#parts.onFailure(error);
    }
  }

  #answerPcp(bytes: Uint8Array, path: Path, now: number): Uint8Array[] {
    let epoch = this.epoch(now);
    const parsed = parseRequest(bytes, path.client.address);
    if (parsed.kind === "drop") return [];
    const refuse = (result: number): Uint8Array[] => {
      this.count("requestsInvalid");
      return [encodeErrorResponse(bytes, result, epoch)];
    };
    if (parsed.kind === "refuse") return refuse(parsed.result);
    const { request } = parsed;
    // An `AuthGate` answers these, where there is one.
    if (request.opcode === "AUTHENTICATION") return refuse(RESULT.UNSUPP_OPCODE);
    const result = checkOptions(request);
    if (result !== RESULT.SUCCESS) return refuse(result);
    if (request.opcode === "ANNOUNCE") return [encodeAnnouncement(epoch)];
    // Section 11.3, which RFC 7753 section 5.2 makes an exception to.
    const { protocol, internalPort, options } = request;
    const isSet = (findOption(options, "PORT_SET")?.size ?? 1) > 1;
    if (protocol === ALL_PROTOCOLS && internalPort !== 0 && !isSet) {
      return refuse(RESULT.MALFORMED_REQUEST);
    }
    const outcomes = this.#decide(request, path, now);
    // A failure of the store has started a new one.
    epoch = this.epoch(now);
    if (outcomes.length === 0) return [encodeResponse(echoOf(request, epoch))];
    const firstRefusal = outcomes.find(isRefusal);
    // Refusals all look alike, so one is enough.
    return outcomes.filter((outcome) => !isRefusal(outcome) || outcome === firstRefusal).map((
      outcome,
      index,
    ) =>
      isRefusal(outcome)
        ? encodeErrorResponse(bytes, outcome.result, epoch, outcome.lifetime)
        : encodeResponse(responseOf(request, outcome, index === 0, epoch))
    );
  }

  #decide(request: MapRequest | PeerRequest, path: Path, now: number): Outcome[] {
    const thirdParty = findOption(request.options, "THIRD_PARTY")?.address;
    return this.#asClaimant({ path, nonce: request.nonce, thirdParty }, (claim) => {
      const ask = askOfPcp(request, claim.host);
      if (request.opcode === "MAP") return this.#map(claim, ask, now);
      const remote = { address: request.remoteAddress, port: request.remotePort };
      return [grantPeer(this.#ledger, claim, ask, remote, now)];
    });
  }

  #answerNatPmp(bytes: Uint8Array, path: Path, now: number): Uint8Array[] {
    const parsed = parseNatPmpRequest(bytes);
    if (parsed.kind === "drop") return [];
    if (parsed.kind === "unsupported-opcode") return [encodeNatPmpUnsupportedOpcode(bytes)];
    const { request } = parsed;
    if (request.opcode === "ADDRESS") return [this.#encodeAddress(path.client.address, this.epoch(now))];
    const outcome = this.#asClaimant(
      { path, nonce: new Uint8Array() },
      (claim) => this.#map(claim, askOfNatPmp(request, claim.host), now),
    ).at(0);
    return [encodeNatPmpOutcome(request, outcome, this.epoch(now))];
  }

  /** A successful delete has no outcome. */
  #map(claim: Claim, ask: Ask, now: number): Outcome[] {
    if (ask.lifetime > 0) return grantInbound(this.#ledger, claim, ask, now);
    const deleted = deleteInbound(this.#ledger, claim, ask, now);
    if (!Array.isArray(deleted)) return [deleted];
    this.count("mappingsDeleted", deleted.length);
    // RFC 6886 section 3.4: a delete of all ports says so if a static one stays.
    const isPartial = ask.kind === "NAT-PMP" && ask.internal.port === 0 &&
      this.table.ofHost(claim.host).some(({ kind }) => kind === "static");
    return isPartial ? [{ result: RESULT.NOT_AUTHORIZED }] : [];
  }

  /** Every request that could change a mapping comes through here. */
  #asClaimant(request: Parameters<typeof authorize>[0], act: (claim: Claim) => Outcome[]): Outcome[] {
    const { backend, isInternal, onFailure } = this.#parts;
    try {
      const claim = authorize(
        request,
        this.#ledger.policy,
        (host) => isInternal(host) && backend.serves(host),
      );
      const outcomes = typeof claim === "number" ? [{ result: claim }] : act(claim);
      for (const outcome of outcomes) {
        if (isRefusal(outcome)) {
          this.count(REFUSAL_COUNTERS.get(outcome.result) ?? "requestsInvalid");
        } else if (outcome.mapping) {
          this.count(outcome.isNew ? "mappingsCreated" : "mappingsRenewed");
          this.#news.delete(outcome.mapping);
        }
      }
      return outcomes;
    } catch (error) {
      onFailure(error);
      this.count("requestsFailed");
      return [{ result: RESULT.NO_RESOURCES }];
    }
  }
}
