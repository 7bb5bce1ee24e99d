// `--pcp` and its companions, for the xlat modes that translate ports.
import { invalidInput } from "../../lib/base/errors.ts";
import { type Address, type Family, formatAddress, isUnicast } from "../../lib/ip/endpoint.ts";
import { parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { log } from "../../lib/service/log.ts";
import type { PcpPlan } from "../../lib/xlat/pcp/plan.ts";
import { repeated, type Resolved, type Setting } from "../framework/settings.ts";
import { POLICY_SETTINGS, readPolicy } from "./server_settings.ts";

const COMPANIONS = {
  pcpMinLifetime: POLICY_SETTINGS.minLifetime,
  pcpMaxLifetime: POLICY_SETTINGS.maxLifetime,
  pcpMaxPorts: POLICY_SETTINGS.maxPorts,
  pcpMaxPortsPerHost: POLICY_SETTINGS.maxPortsPerHost,
  pcpThirdParty: POLICY_SETTINGS.thirdParty,
};

export type PcpSettings = typeof COMPANIONS & { readonly pcp: Setting<readonly Address[]> };

/** `family` is that of the inside. */
export function pcpSettings(family: Family): PcpSettings {
  const parse = (text: string): Address => {
    const address = family === 4 ? parseIpv4(text) : parseIpv6(text);
    if (isUnicast(address)) return address;
    throw invalidInput(
      `${formatAddress(address)} is not one host's address`,
      "Give this host's address on the LAN.",
    );
  };
  return {
    pcp: repeated(
      { placeholder: "ADDR", parse, format: formatAddress },
      `let hosts open ports by PCP, at this IPv${family} address of the LAN link`,
    ),
    ...COMPANIONS,
  };
}

/** Undefined if PCP is not to be served. */
export function planPcp(
  { values, origin }: Resolved<PcpSettings>,
  isCapture: boolean,
  mode: Omit<PcpPlan, "addresses" | "policy">,
): PcpPlan | undefined {
  if (values.pcp.length === 0) {
    for (const key of Object.keys(COMPANIONS) as (keyof typeof COMPANIONS)[]) {
      if (origin(key) !== undefined) log.warn`${origin(key)} has no effect without --pcp`;
    }
    return undefined;
  }
  if (isCapture) log.warn`--pcp has no effect on a capture`;
  const policy = readPolicy({
    values: {
      minLifetime: values.pcpMinLifetime,
      maxLifetime: values.pcpMaxLifetime,
      maxPorts: values.pcpMaxPorts,
      maxPortsPerHost: values.pcpMaxPortsPerHost,
      thirdParty: values.pcpThirdParty,
    },
    origin: (key) => origin(`pcp${key[0].toUpperCase()}${key.slice(1)}` as keyof typeof COMPANIONS),
  });
  // The pool says which ports there are.
  return { ...mode, addresses: values.pcp, policy: { ...policy, ports: [1, 65535] } };
}
