// What a client asks for and what it gets, and their forms on the wire.
import { type Address, type Endpoint, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import type { RemoteFilter } from "../backend/backend.ts";
import { NONCE_BYTES } from "../wire/constants.ts";
import type { MapResponse, PcpRequest, PeerResponse } from "../wire/message.ts";
import type { NatPmpMapping } from "../wire/nat_pmp.ts";
import { filterFor, findOption, type PcpOption, REMOVE_FILTERS } from "../wire/options.ts";

/** RFC 6886 section 3.3 recommends two hours. */
export const DEFAULT_LIFETIME = 7200;
/** Long enough for a second request, and for the fallback to NAT-PMP. */
export const DEFAULT_TIMEOUT_MS = 10_000;

export type Dialect = "pcp" | "nat-pmp";

/** The first five fields say which mapping this is; the rest may change from one request to the next. */
export interface MappingSpec {
  readonly nonce: Uint8Array;
  readonly protocol: number;
  readonly internalPort: number;
  readonly thirdParty?: Address;
  /** Makes it a PEER request. */
  readonly remote?: Endpoint;
  /** In seconds. */
  readonly lifetime: number;
  readonly externalPort?: number;
  /** Zero of a family asks for any address of it. By default the family is the internal address's. */
  readonly externalAddress?: Address;
  readonly preferFailure?: boolean;
  /** Replaces the mapping's filters, even if empty. */
  readonly filters?: readonly RemoteFilter[];
  readonly portSet?: { readonly size: number; readonly parity: boolean };
}

export interface Grant {
  readonly external: Endpoint;
  /** The first of a set, which need not be the one asked for (RFC 7753 section 5.2). */
  readonly internalPort: number;
  readonly portCount: number;
  /** In seconds, as the server gave it. */
  readonly lifetime: number;
  readonly dialect: Dialect;
}

export interface Refused {
  readonly kind: "refused";
  readonly result: number;
  /** The seconds for which the server expects to say the same. */
  readonly lifetime: number;
  /** Why the client gave up authenticating, if it did. */
  readonly reason?: string;
}

export type MappingEvent =
  /** `changed` is false for a renewal that left the ports and the address as they were. */
  | { readonly kind: "granted"; readonly grant: Grant; readonly changed: boolean }
  | Refused
  | { readonly kind: "expired" }
  | { readonly kind: "deleted" };

export function newNonce(): Uint8Array {
  return crypto.getRandomValues(new Uint8Array(NONCE_BYTES));
}

type Identity = Pick<MappingSpec, "nonce" | "protocol" | "internalPort" | "thirdParty" | "remote">;

/** The fields by which a response is matched to its request (RFC 6887 sections 11.4 and 12.4). */
export function keyOf({ nonce, protocol, internalPort, thirdParty, remote }: Identity): string {
  const host = thirdParty === undefined ? "" : formatAddress(thirdParty);
  return `${nonce.toHex()} ${protocol} ${internalPort} ${host} ${remote ? formatEndpoint(remote) : ""}`;
}

export function keyOfResponse(response: MapResponse | PeerResponse): string {
  return keyOf({
    ...response,
    thirdParty: findOption(response.options, "THIRD_PARTY")?.address,
    remote: response.opcode === "PEER"
      ? { address: response.remoteAddress, port: response.remotePort }
      : undefined,
  });
}

/** The same mapping with lifetime 0, and without what a delete may not carry (section 15.1, erratum 3621). */
export function deletionOf(spec: MappingSpec): MappingSpec {
  const { externalAddress: address } = spec;
  return {
    ...spec,
    lifetime: 0,
    externalPort: 0,
    externalAddress: address === undefined ? undefined : zeroLike(address),
    preferFailure: false,
    filters: undefined,
  };
}

function zeroLike(address: Address): Address {
  return typeof address === "number" ? 0 : 0n;
}

export function pcpRequestFor(spec: MappingSpec, clientAddress: Address, previous?: Endpoint): PcpRequest {
  const { nonce, protocol, internalPort, lifetime, thirdParty, remote, filters, portSet } = spec;
  const options: PcpOption[] = [];
  if (thirdParty !== undefined) options.push({ type: "THIRD_PARTY", address: thirdParty });
  if (spec.preferFailure) options.push({ type: "PREFER_FAILURE" });
  // Filters add up at the server, so each request starts afresh (section 13.3).
  if (filters) options.push(REMOVE_FILTERS, ...filters.map(({ prefix, port }) => filterFor(prefix, port)));
  if (portSet) options.push({ type: "PORT_SET", ...portSet, firstInternalPort: internalPort });
  const common = {
    nonce,
    protocol,
    internalPort,
    lifetime,
    clientAddress,
    options,
    externalPort: previous?.port || (spec.externalPort ?? 0),
    externalAddress: previous?.address ?? spec.externalAddress ??
      zeroLike(remote?.address ?? thirdParty ?? clientAddress),
  };
  return remote
    ? { ...common, opcode: "PEER", remoteAddress: remote.address, remotePort: remote.port }
    : { ...common, opcode: "MAP" };
}

/** Undefined if NAT-PMP cannot say it. A port set shrinks to one port, as it may in PCP. */
export function natPmpRequestFor(spec: MappingSpec, previous?: Endpoint): NatPmpMapping | undefined {
  const { protocol, internalPort, lifetime } = spec;
  const needsPcp = spec.thirdParty !== undefined || spec.remote || spec.preferFailure ||
    spec.filters?.length || typeof spec.externalAddress === "bigint" || internalPort === 0;
  if (needsPcp || (protocol !== TCP && protocol !== UDP)) return undefined;
  const externalPort = previous?.port ?? spec.externalPort ?? 0;
  return { opcode: "MAP", protocol, internalPort, externalPort, lifetime };
}

export function isSameGrant(one: Grant, other: Grant): boolean {
  return one.external.address === other.external.address && one.external.port === other.external.port &&
    one.internalPort === other.internalPort && one.portCount === other.portCount;
}
