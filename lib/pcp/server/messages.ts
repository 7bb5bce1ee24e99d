// Between the wire's messages and the asks and grants of `grants.ts`.
import type { Address } from "../../ip/endpoint.ts";
import { encodeResponse, type MapRequest, type PcpResponse, type PeerRequest } from "../wire/message.ts";
import { encodeNatPmpResponse, type NatPmpMapping } from "../wire/nat_pmp.ts";
import { filterFor, findOption, type PcpOption, prefixOfFilter } from "../wire/options.ts";
import { errorLifetime, RESULT } from "../wire/results.ts";
import { type Ask, type Grant, isRefusal, type Outcome } from "./grants.ts";
import { type Mapping, secondsLeft } from "./mapping.ts";

export function askOfPcp(request: MapRequest | PeerRequest, host: Address): Ask {
  const { opcode, protocol, lifetime, options } = request;
  const portSet = opcode === "MAP" ? findOption(options, "PORT_SET") : undefined;
  const suggestsAny = request.externalPort !== 0 || BigInt(request.externalAddress) !== 0n;
  return {
    kind: opcode,
    protocol,
    lifetime,
    internal: { address: host, port: request.internalPort },
    portCount: Math.max(1, portSet?.size ?? 1),
    keepsParity: portSet?.parity ?? false,
    suggested: { address: request.externalAddress, port: request.externalPort },
    isExact: opcode === "PEER" ? suggestsAny : findOption(options, "PREFER_FAILURE") !== undefined,
    filters: options.filter((option) => option.type === "FILTER").map((option) => {
      const prefix = prefixOfFilter(option);
      return prefix && { prefix, port: option.remotePort };
    }),
  };
}

export function askOfNatPmp(
  { protocol, internalPort, externalPort, lifetime }: NatPmpMapping,
  host: Address,
): Ask {
  return {
    kind: "NAT-PMP",
    protocol,
    lifetime,
    internal: { address: host, port: internalPort },
    portCount: 1,
    keepsParity: false,
    suggested: { address: 0, port: externalPort },
    isExact: false,
    filters: [],
  };
}

/** Success with the options that were processed (RFC 6887 section 7.3), and all else as in the request. */
export function echoOf(request: MapRequest | PeerRequest, epoch: number): PcpResponse {
  // RFC 7753 section 4.2: a set of one port is no set.
  const options = request.options.filter((option) =>
    option.type === "PORT_SET" ? option.size > 1 : option.type !== "unknown"
  );
  return { ...request, options, result: RESULT.SUCCESS, epoch };
}

/**
 * The first response to a request repeats its internal port, since PORT_SET says where the run starts. The others
 * name their own (RFC 7753 sections 5.3 and 6.3).
 */
export function responseOf(
  request: MapRequest | PeerRequest,
  grant: Grant,
  isFirst: boolean,
  epoch: number,
): PcpResponse {
  const wantsParity = findOption(request.options, "PORT_SET")?.parity ?? false;
  const options = request.options.filter(({ type }) => type !== "unknown" && type !== "PORT_SET");
  return {
    ...request,
    ...assigned(grant),
    internalPort: isFirst && grant.portCount > 1 ? request.internalPort : grant.internal.port,
    options: [...options, ...portSetOf(grant, wantsParity)],
    lifetime: grant.lifetime,
    result: RESULT.SUCCESS,
    epoch,
  };
}

/** RFC 6887 section 14.2. */
export function updateOf(mapping: Mapping, result: number, epoch: number, now: number): PcpResponse {
  const { nonce, protocol, internal, remote, path, filters } = mapping;
  const options: PcpOption[] = filters.map(({ prefix, port }) => filterFor(prefix, port));
  if (path.client.address !== internal.address) {
    options.unshift({ type: "THIRD_PARTY", address: internal.address });
  }
  const fields = {
    ...assigned(mapping),
    nonce,
    protocol,
    internalPort: internal.port,
    options: [...options, ...portSetOf(mapping, false)],
    lifetime: result === RESULT.SUCCESS ? secondsLeft(mapping, now) : errorLifetime(result),
    result,
    epoch,
  };
  return remote
    ? { ...fields, opcode: "PEER", remoteAddress: remote.address, remotePort: remote.port }
    : { ...fields, opcode: "MAP" };
}

export function encodeAnnouncement(epoch: number): Uint8Array {
  return encodeResponse({ opcode: "ANNOUNCE", result: RESULT.SUCCESS, lifetime: 0, epoch, options: [] });
}

/** RFC 6886 sections 3.4 and 3.5: after a delete or an error, the port and the lifetime are zero. */
export function encodeNatPmpOutcome(
  request: NatPmpMapping,
  outcome: Outcome | undefined,
  epoch: number,
): Uint8Array {
  const empty = { ...request, epoch, result: RESULT.SUCCESS, externalPort: 0, lifetime: 0 };
  if (outcome === undefined) return encodeNatPmpResponse(empty);
  if (isRefusal(outcome)) return encodeNatPmpResponse({ ...empty, result: outcome.result });
  const lifetime = Math.min(outcome.lifetime, request.lifetime);
  return encodeNatPmpResponse({ ...empty, externalPort: outcome.external.port, lifetime });
}

function assigned({ external }: Grant | Mapping): { externalAddress: Address; externalPort: number } {
  return { externalAddress: external.address, externalPort: external.port };
}

function portSetOf({ internal, external, portCount }: Grant | Mapping, wantsParity: boolean): PcpOption[] {
  const parity = wantsParity && (internal.port ^ external.port) % 2 === 0;
  return portCount > 1
    ? [{ type: "PORT_SET", size: portCount, firstInternalPort: internal.port, parity }]
    : [];
}
