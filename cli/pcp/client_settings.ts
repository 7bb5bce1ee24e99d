import { invalidInput, locate } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { type Address, formatAddress, splitHostPort, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { formatPrefix, parsePrefix } from "../../lib/ip/prefix.ts";
import { TCP, UDP } from "../../lib/ip/protocol.ts";
import type { RemoteFilter } from "../../lib/pcp/backend/backend.ts";
import { DEFAULT_LIFETIME, DEFAULT_TIMEOUT_MS } from "../../lib/pcp/client/mapping.ts";
import { parseServer } from "../../lib/pcp/client/server_address.ts";
import { formatServer, type ServerAddress } from "../../lib/pcp/client/sockets.ts";
import { ALL_PROTOCOLS, MAX_LIFETIME } from "../../lib/pcp/wire/constants.ts";
import { defaulted, optional, repeated, toggle } from "../framework/settings.ts";
import { choice, integer, type ValueType } from "../framework/value_types.ts";
import { seconds } from "../stun/common_settings.ts";
import { CREDENTIAL_SETTINGS } from "./credentials.ts";

export const PROTOCOLS = { tcp: TCP, udp: UDP, all: ALL_PROTOCOLS } as const;

const server: ValueType<ServerAddress> = { placeholder: "A", parse: parseServer, format: formatServer };

const address: ValueType<Address> = {
  placeholder: "A",
  format: formatAddress,
  parse(text) {
    const value = tryParseAddress(text);
    if (value !== undefined) return value;
    throw invalidInput(`${quote(text)} is not an IP address`, "Write it as 192.0.2.1 or 2001:db8::1.");
  },
};

const filter: ValueType<RemoteFilter> = {
  placeholder: "PREFIX[:PORT]",
  format: ({ prefix, port }) =>
    port === 0
      ? formatPrefix(prefix)
      : `${prefix.family === 4 ? formatPrefix(prefix) : `[${formatPrefix(prefix)}]`}:${port}`,
  parse(text) {
    const { host, port = 0 } = splitHostPort(text);
    const prefix = parsePrefix(host);
    if (prefix.length > 0) return { prefix, port };
    throw invalidInput(`${quote(text)} has length 0, which PCP reads as no filter`, "Give a longer prefix.");
  },
};

export const SERVER_SETTINGS = {
  server: optional(server, "the server's address, with :PORT if not 5351 (default: this host's gateway)"),
  ipv6: toggle("ask the IPv6 gateway", "6"),
  source: optional(address, "the address of this host to send from (default: by the routing table)"),
  timeout: defaulted(seconds(0.1, 3600), DEFAULT_TIMEOUT_MS / 1000, "how long to wait for an answer"),
  ...CREDENTIAL_SETTINGS,
  json: toggle("print JSON"),
};

const natPmp = toggle("speak NAT-PMP without trying PCP");
const thirdParty = optional(address, "act for this other host, if the server lets this one");

export const ANNOUNCE_SETTINGS = { ...SERVER_SETTINGS, natPmp };
export const UNMAP_SETTINGS = { ...ANNOUNCE_SETTINGS, thirdParty };

export const PEER_SETTINGS = {
  lifetime: defaulted(integer(1, MAX_LIFETIME, "S"), DEFAULT_LIFETIME, "the seconds to ask for"),
  externalPort: optional(integer(0, 0xffff), "the external port to suggest"),
  externalAddress: optional(
    address,
    "the external address to suggest; 0.0.0.0 asks a NAT64 for any IPv4 one",
  ),
  keep: toggle("keep running, and renew the mapping until stopped"),
  thirdParty,
  ...SERVER_SETTINGS,
};

export const MAP_SETTINGS = {
  portSet: optional(integer(1, 0xffff), "ask for this many consecutive ports; 65535 takes all there are"),
  parity: toggle("with --port-set, map even ports to even ones"),
  preferFailure: toggle("fail if --external-port is not to be had"),
  filter: repeated(filter, "let in only these senders"),
  ...PEER_SETTINGS,
  keep: toggle("keep running: renew the mapping, restore it if it is lost, and delete it on exit"),
  natPmp,
};

export interface Port {
  readonly protocol: number;
  readonly port: number;
}

export function parsePort([protocol, port]: readonly string[], hasAll: boolean): Port {
  const names = choice(...hasAll ? ["tcp", "udp", "all"] as const : ["tcp", "udp"] as const);
  return {
    protocol: PROTOCOLS[locate("the protocol", () => names.parse(protocol))],
    port: locate("the port", () => integer(hasAll ? 0 : 1, 0xffff).parse(port)),
  };
}
