// `pcp map` and `pcp peer`: from flags to a request.
import { invalidInput, locate } from "../../lib/base/errors.ts";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { ALL_PROTOCOLS } from "../../lib/pcp/wire/constants.ts";
import type { Resolved } from "../framework/settings.ts";
import { refuseIf } from "../stun/common_settings.ts";
import { type MAP_SETTINGS, parsePort, type PEER_SETTINGS } from "./client_settings.ts";
import { requestMapping } from "./request.ts";

/** What fits in 1100 bytes beside the other options, without and with an authentication tag. */
const [MOST_FILTERS, MOST_TAGGED_FILTERS] = [40, 39];

export function runMap(settings: Resolved<typeof MAP_SETTINGS>, operands: readonly string[]): Promise<void> {
  const { values, origin } = settings;
  const { lifetime, externalPort, externalAddress, thirdParty, preferFailure, parity, filter } = values;
  const { protocol, port } = parsePort(operands, true);
  const mostFilters = values.user ? MOST_TAGGED_FILTERS : MOST_FILTERS;
  const size = values.portSet ?? 1;
  if (protocol === ALL_PROTOCOLS && port !== 0 && size === 1) {
    // RFC 6887 section 11.1: a server ignores the port, and opens them all.
    throw invalidInput(
      `PCP cannot map port ${port} alone for all protocols`,
      'Map it for tcp and for udp. "all 0" maps every port, and "all 1 --port-set 65535" finds a fixed port set.',
    );
  }
  refuseIf(origin("portSet"), port === 0, "port 0 is every port already", "Give the set's first port.");
  refuseIf(origin("parity"), size === 1, "it applies to a set of ports", "Add --port-set 2 or more.");
  refuseIf(origin("preferFailure"), !externalPort, "there is no port to insist on", "Add --external-port.");
  refuseIf(
    origin("preferFailure"),
    size > 1,
    "RFC 7753 forbids it with --port-set",
    "Leave one of them out.",
  );
  refuseIf(
    origin("filter"),
    filter.length > mostFilters,
    "too many for one request",
    `Give at most ${mostFilters}.`,
  );
  for (const key of ["portSet", "preferFailure", "filter", "thirdParty", "externalAddress"] as const) {
    refuseIf(origin(key), values.natPmp, "NAT-PMP has no such thing", "Leave out --nat-pmp.");
  }
  const isBeyondNatPmp = protocol === ALL_PROTOCOLS || port === 0;
  refuseIf(origin("natPmp"), isBeyondNatPmp, "NAT-PMP maps one TCP or UDP port", "Leave out --nat-pmp.");
  return requestMapping(settings, values.natPmp, {
    protocol,
    internalPort: port,
    lifetime,
    externalPort,
    externalAddress,
    thirdParty,
    preferFailure,
    filters: filter.length > 0 ? filter : undefined,
    portSet: size > 1 ? { size, parity } : undefined,
  });
}

export function runPeer(
  settings: Resolved<typeof PEER_SETTINGS>,
  operands: readonly string[],
): Promise<void> {
  const { lifetime, externalPort, externalAddress, thirdParty } = settings.values;
  const { protocol, port: internalPort } = parsePort(operands, false);
  const remote = locate("the peer", () => parseEndpoint(operands[2]));
  const wish = { protocol, internalPort, remote, lifetime, externalPort, externalAddress, thirdParty };
  return requestMapping(settings, false, wish);
}
