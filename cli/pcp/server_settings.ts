// The options of every PCP server. Those of a translator have `pcp-` before their names.
import { invalidInput } from "../../lib/base/errors.ts";
import { DEFAULT_POLICY, MOST_PORTS, type PcpPolicy } from "../../lib/pcp/server/policy.ts";
import { MAX_LIFETIME } from "../../lib/pcp/wire/constants.ts";
import { anyPrefix } from "../framework/address_types.ts";
import { defaulted, repeated, type Resolved } from "../framework/settings.ts";
import { integer } from "../framework/value_types.ts";

const seconds = integer(1, MAX_LIFETIME, "SECONDS");
const ports = integer(1, MOST_PORTS);

export const POLICY_SETTINGS = {
  minLifetime: defaulted(seconds, DEFAULT_POLICY.minLifetime, "the shortest lifetime of a PCP mapping"),
  maxLifetime: defaulted(seconds, DEFAULT_POLICY.maxLifetime, "the longest lifetime of a mapping"),
  maxPorts: defaulted(ports, DEFAULT_POLICY.maxPorts, "the most mapped ports in all"),
  maxPortsPerHost: defaulted(ports, DEFAULT_POLICY.maxPortsPerHost, "the most mapped ports of one host"),
  thirdParty: repeated(anyPrefix, "hosts that may map ports for other hosts"),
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
