// What a request does to the mappings, whichever protocol it came in (RFC 6887 sections 11.3, 12.3 and 15).
import { type Address, type Endpoint, isLoopback, isUnicast, sameEndpoint } from "../../ip/endpoint.ts";
import { comparePrefixes, hostPrefix } from "../../ip/prefix.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import { PORTS } from "../../map/port_set.ts";
import { offsetPort, type RemoteFilter } from "../backend/backend.ts";
import { ALL_PROTOCOLS, MAX_LIFETIME } from "../wire/constants.ts";
import { RESULT } from "../wire/results.ts";
import { type Claim, mayChange } from "./authority.ts";
import type { Draft, Ledger } from "./ledger.ts";
import { type Mapping, secondsLeft } from "./mapping.ts";
import { MOST_FILTERS } from "./policy.ts";
import { isAsSuggested, type Wish } from "./port_allocator.ts";

export interface Ask extends Omit<Wish, "client"> {
  readonly kind: Exclude<Mapping["kind"], "static">;
  readonly lifetime: number;
  /** In order. Undefined removes all before it. */
  readonly filters: readonly (RemoteFilter | undefined)[];
}

export interface Grant {
  readonly internal: Endpoint;
  readonly external: Endpoint;
  readonly portCount: number;
  readonly lifetime: number;
  /** Absent for a static one. */
  readonly mapping?: Mapping;
  readonly isNew?: boolean;
}

export interface Refusal {
  readonly result: number;
  /** How long it holds, where that is known. */
  readonly lifetime?: number;
}

export type Outcome = Grant | Refusal;

export const isRefusal = (outcome: Outcome): outcome is Refusal => "result" in outcome;

const isCarried = (protocol: number): boolean => protocol === TCP || protocol === UDP;

function grantOf(mapping: Mapping, now: number): Grant {
  const { internal, external, portCount } = mapping;
  return { internal, external, portCount, lifetime: secondsLeft(mapping, now), mapping };
}

/** One outcome, or one for each mapping that the ports overlap (RFC 7753 section 4.4.1). */
export function grantInbound(ledger: Ledger, claim: Claim, ask: Ask, now: number): Outcome[] {
  const { protocol, internal } = ask;
  const { table, backend } = ledger;
  if (protocol === ALL_PROTOCOLS && internal.port !== 0) return [discover(ledger, ask)];
  if (!isCarried(protocol) || internal.port === 0) return [{ result: RESULT.UNSUPP_PROTOCOL }];
  if (ask.filters.some((filter) => filter && !backend.reaches(claim.host, filter.prefix))) {
    return [{ result: RESULT.MALFORMED_OPTION }];
  }
  const address = backend.externalAddress(claim.host);
  if (address === undefined) return [{ result: RESULT.NETWORK_FAILURE }];

  const overlapped = table.overlapping(protocol, internal, countOf(ask));
  if (overlapped.length > 0) return overlapped.map((mapping) => refresh(ledger, claim, ask, mapping, now));
  const existing = backend.existing(protocol, internal, undefined);
  if (existing?.isStatic) return [grantStatic(ask, { internal, external: existing.external, portCount: 1 })];

  const filters = filtersAfter([], ask);
  if (filters === undefined) return [{ result: RESULT.EXCESSIVE_REMOTE_PEERS }];
  return [create(ledger, { ...draftOf(ledger, claim, ask, now), filters }, ask, address, now)];
}

/** The mappings that it deleted. Deleting what does not exist succeeds (section 15.1). */
export function deleteInbound(ledger: Ledger, claim: Claim, ask: Ask, now: number): Mapping[] | Refusal {
  const { protocol, internal } = ask;
  const protocols = protocol === ALL_PROTOCOLS ? [TCP, UDP] : [protocol];
  // Port 0 stands for all that are the client's own.
  const doomed = internal.port === 0
    ? ledger.table.ofHost(claim.host).filter((mapping) =>
      !mapping.remote && protocols.includes(mapping.protocol) && mayChange(claim, mapping)
    )
    : protocols.flatMap((each) => ledger.table.overlapping(each, internal, countOf(ask)));
  const foreign = doomed.find((mapping) => !mayChange(claim, mapping));
  if (foreign) return notYours(foreign, now);
  if (isCarried(protocol) && ledger.backend.existing(protocol, internal, undefined)?.isStatic) {
    return { result: RESULT.NOT_AUTHORIZED };
  }
  ledger.close(doomed, now);
  return doomed;
}

export function grantPeer(ledger: Ledger, claim: Claim, ask: Ask, remote: Endpoint, now: number): Outcome {
  const { protocol, internal } = ask;
  const { table, backend } = ledger;
  const isUsable = isUnicast(remote.address) && !isLoopback(remote.address) &&
    backend.reaches(claim.host, hostPrefix(remote.address));
  if (protocol === ALL_PROTOCOLS || internal.port === 0 || remote.port === 0 || !isUsable) {
    return { result: RESULT.MALFORMED_REQUEST };
  }
  if (!isCarried(protocol)) return { result: RESULT.UNSUPP_PROTOCOL };
  const address = backend.externalAddress(claim.host);
  if (address === undefined) return { result: RESULT.NETWORK_FAILURE };

  const draft = { ...draftOf(ledger, claim, ask, now), remote };
  const known = table.atInternal(protocol, internal).find((other) =>
    other.remote && sameEndpoint(other.remote, remote)
  );
  if (known) {
    if (!mayChange(claim, known)) return notYours(known, now);
    // Section 12.1: PEER never shortens a lifetime.
    ledger.renew(known, Math.max(known.expires, draft.expires), claim.path, known.filters, now);
    return grantOf(known, now);
  }
  const existing = backend.existing(protocol, internal, remote);
  if (existing?.isStatic) {
    return { internal, external: existing.external, portCount: 1, lifetime: MAX_LIFETIME };
  }
  const external = existing?.external ?? ledger.current(protocol, internal);
  if (external === undefined) return create(ledger, draft, ask, address, now);
  // Section 12.3: the suggestion counts for nothing against a flow that is already running.
  if (!existing && !isAsSuggested(ask.suggested, external)) return { result: RESULT.CANNOT_PROVIDE_EXTERNAL };
  const mapping = { ...draft, external, portCount: 1 };
  return checkRoom(ledger, claim.host) ??
    (ledger.open(mapping, now) ? { ...grantOf(mapping, now), isNew: true } : { result: RESULT.NO_RESOURCES });
}

function create(ledger: Ledger, draft: Draft, ask: Ask, address: Address, now: number): Outcome {
  const { table, policy } = ledger;
  const host = draft.internal.address;
  const refusal = checkRoom(ledger, host);
  if (refusal) return refusal;
  const room = Math.min(policy.maxPortsPerHost - table.portsOf(host), policy.maxPorts - table.portCount);
  const wish = { ...ask, portCount: Math.min(countOf(ask), room), client: draft.path.client.address };
  const mapping = ledger.place(draft, wish, address, now);
  if (mapping) return { ...grantOf(mapping, now), isNew: true };
  return { result: ask.isExact ? RESULT.CANNOT_PROVIDE_EXTERNAL : RESULT.NO_RESOURCES };
}

function refresh(ledger: Ledger, claim: Claim, ask: Ask, mapping: Mapping, now: number): Outcome {
  if (mapping.kind === "static") return grantStatic(ask, mapping);
  if (!mayChange(claim, mapping)) return notYours(mapping, now);
  if (ask.isExact && !isAsSuggested(ask.suggested, clip(mapping, ask).external)) {
    return { result: RESULT.CANNOT_PROVIDE_EXTERNAL };
  }
  const filters = filtersAfter(mapping.filters, ask);
  if (filters === undefined) return { result: RESULT.EXCESSIVE_REMOTE_PEERS };
  ledger.renew(mapping, draftOf(ledger, claim, ask, now).expires, claim.path, filters, now);
  return grantOf(mapping, now);
}

/** RFC 7753 section 5.2: a port set of all protocols asks which ports lead to the host anyway. */
function discover({ table }: Ledger, ask: Ask): Outcome {
  const found = table.overlapping(TCP, ask.internal, countOf(ask)).find(({ kind }) => kind === "static");
  return found ? grantStatic(ask, found) : { result: RESULT.UNSUPP_PROTOCOL };
}

type Run = Pick<Grant, "internal" | "external" | "portCount">;

function grantStatic(ask: Ask, run: Run): Outcome {
  const part = clip(run, ask);
  if (ask.isExact && !isAsSuggested(ask.suggested, part.external)) {
    return { result: RESULT.CANNOT_PROVIDE_EXTERNAL };
  }
  return ask.filters.some(Boolean)
    ? { result: RESULT.EXCESSIVE_REMOTE_PEERS }
    : { ...part, lifetime: MAX_LIFETIME };
}

/** The part of a run that was asked about. */
function clip({ internal, external, portCount }: Run, ask: Ask): Run {
  const skipped = Math.max(0, ask.internal.port - internal.port);
  const end = Math.min(internal.port + portCount, ask.internal.port + countOf(ask));
  return {
    internal: offsetPort(internal, skipped),
    external: offsetPort(external, skipped),
    portCount: end - internal.port - skipped,
  };
}

function countOf({ internal, portCount }: Ask): number {
  return Math.min(portCount, PORTS - internal.port);
}

function checkRoom({ table, policy }: Ledger, host: Address): Refusal | undefined {
  if (table.portsOf(host) >= policy.maxPortsPerHost) return { result: RESULT.USER_EX_QUOTA };
  return table.portCount >= policy.maxPorts ? { result: RESULT.NO_RESOURCES } : undefined;
}

function notYours(mapping: Mapping, now: number): Refusal {
  return {
    result: RESULT.NOT_AUTHORIZED,
    lifetime: mapping.kind === "static" ? undefined : secondsLeft(mapping, now),
  };
}

function draftOf({ policy }: Ledger, { nonce, path }: Claim, ask: Ask, now: number): Draft {
  const { kind, protocol, internal, isExact } = ask;
  // RFC 6886 section 3.3 lets a gateway shorten a lifetime, but not lengthen it.
  const shortest = kind === "NAT-PMP" ? 1 : policy.minLifetime;
  const lifetime = Math.min(Math.max(ask.lifetime, shortest), policy.maxLifetime);
  return { kind, protocol, internal, isExact, nonce, path, filters: [], expires: now + lifetime * 1000 };
}

/** Section 13.3. The same list if nothing changes, and undefined if there would be too many. */
function filtersAfter(before: readonly RemoteFilter[], ask: Ask): readonly RemoteFilter[] | undefined {
  const isSame = (one: RemoteFilter, other: RemoteFilter): boolean =>
    one.port === other.port && comparePrefixes(one.prefix, other.prefix) === 0;
  let after = before;
  for (const filter of ask.filters) {
    if (filter === undefined) after = [];
    else if (!after.some((other) => isSame(filter, other))) after = [...after, filter];
  }
  // The response repeats the options, and has to fit.
  if (after.length > MOST_FILTERS || ask.filters.length > 2 * MOST_FILTERS) return undefined;
  return after.length === before.length && after.every((filter, at) => isSame(filter, before[at]))
    ? before
    : after;
}
