// The options of every PCP server. Those of a translator have `pcp-` before their names.
import { invalidInput } from "../../lib/base/errors.ts";
import { tryUsernameCaseMapped } from "../../lib/base/precis.ts";
import { quote } from "../../lib/base/text.ts";
import { splitHostPort, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { DEFAULT_POLICY, MOST_PORTS, type PcpPolicy } from "../../lib/pcp/server/policy.ts";
import { MAX_LIFETIME } from "../../lib/pcp/wire/constants.ts";
import { anyPrefix } from "../framework/address_types.ts";
import { defaulted, optional, repeated, type Resolved, secret, toggle } from "../framework/settings.ts";
import { integer, path, text, type ValueType } from "../framework/value_types.ts";
import { account } from "./credentials.ts";

const seconds = integer(1, MAX_LIFETIME, "SECONDS");
const ports = integer(1, MOST_PORTS);

export const POLICY_SETTINGS = {
  minLifetime: defaulted(seconds, DEFAULT_POLICY.minLifetime, "the shortest lifetime of a PCP mapping"),
  maxLifetime: defaulted(seconds, DEFAULT_POLICY.maxLifetime, "the longest lifetime of a mapping"),
  maxPorts: defaulted(ports, DEFAULT_POLICY.maxPorts, "the most mapped ports in all"),
  maxPortsPerHost: defaulted(ports, DEFAULT_POLICY.maxPortsPerHost, "the most mapped ports of one host"),
  thirdParty: repeated(anyPrefix, "hosts that may map ports for other hosts"),
};

export const SESSION_LIFETIME = 3600;
const LONGEST_REALM_BYTES = 64;

const realm: ValueType<string> = {
  ...text("NAME"),
  parse(given) {
    // RFC 7652 section 5.11.
    const name = tryUsernameCaseMapped(given);
    if (name !== undefined && new TextEncoder().encode(name).length <= LONGEST_REALM_BYTES) return name;
    throw invalidInput(
      `${quote(given)} is not a realm`,
      `Give a name such as example.net, without spaces and of at most ${LONGEST_REALM_BYTES} bytes.`,
    );
  },
};

const radiusServer: ValueType<{ readonly host: string; readonly port: number }> = {
  placeholder: "HOST[:PORT]",
  format: ({ host, port }) => `${host.includes(":") ? `[${host}]` : host}:${port}`,
  parse(given) {
    const { host, port = 1812 } = splitHostPort(given);
    if (tryParseAddress(host) !== undefined || /^[\w.-]*[a-z][\w.-]*$/i.test(host)) return { host, port };
    throw invalidInput(`${quote(given)} is not a host`, "Write it as radius.example.net or 192.0.2.1:1812.");
  },
};

export const AUTH_SETTINGS = {
  requireAuth: toggle("serve only users who authenticate (RFC 7652), which rules out NAT-PMP"),
  cert: optional(path(), "the certificate chain that clients verify, in PEM"),
  pkey: optional(path(), "its private key, in PEM"),
  user: secret(repeated(account, "a user who may map ports")),
  usersFile: optional(path(), "more users, as lines of NAME:PASSWORD, with # comments"),
  radius: optional(radiusServer, "instead, require authentication by this RADIUS server"),
  radiusSecret: secret(optional(text("SECRET"), "the secret shared with it")),
  realm: optional(realm, "tell clients whose credentials to use"),
  sessionLifetime: optional(
    integer(4, 86400, "SECONDS"),
    `how long an authentication lasts (default: ${SESSION_LIFETIME})`,
  ),
};

export function readPolicy({ values, origin }: Resolved<typeof POLICY_SETTINGS>): PcpPolicy {
  const { maxLifetime, maxPorts, maxPortsPerHost, thirdParty } = values;
  if (origin("minLifetime") !== undefined && values.minLifetime > maxLifetime) {
    throw invalidInput(
      `${origin("minLifetime")}: ${values.minLifetime} is more than the longest lifetime, ${maxLifetime}`,
      "Lower the one, or raise the other.",
    );
  }
  const minLifetime = Math.min(values.minLifetime, maxLifetime);
  return { ...DEFAULT_POLICY, minLifetime, maxLifetime, maxPorts, maxPortsPerHost, thirdParty };
}
