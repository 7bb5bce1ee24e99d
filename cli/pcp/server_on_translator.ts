// `--pcp` and its companions, for the xlat modes that translate ports.
import { invalidInput } from "../../lib/base/errors.ts";
import { type Address, type Family, formatAddress, isUnicast } from "../../lib/ip/endpoint.ts";
import { parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { log } from "../../lib/service/log.ts";
import type { PcpPlan } from "../../lib/xlat/pcp/plan.ts";
import { repeated, type Resolved, type Setting, type Values } from "../framework/settings.ts";
import { readAuthPolicy } from "./server_auth.ts";
import { AUTH_SETTINGS, POLICY_SETTINGS, readPolicy } from "./server_settings.ts";

const OWN_SETTINGS = { ...POLICY_SETTINGS, ...AUTH_SETTINGS };

type Prefixed<Own> = { readonly [Key in keyof Own & string as `pcp${Capitalize<Key>}`]: Own[Key] };
type Companion = keyof Prefixed<typeof OWN_SETTINGS>;

const companionOf = (key: string): Companion => `pcp${key[0].toUpperCase()}${key.slice(1)}` as Companion;

const COMPANIONS = Object.fromEntries(
  Object.entries(OWN_SETTINGS).map(([key, setting]) => [companionOf(key), setting]),
) as Prefixed<typeof OWN_SETTINGS>;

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
    for (const key of Object.keys(COMPANIONS) as Companion[]) {
      if (origin(key) !== undefined) log.warn`${origin(key)} has no effect without --pcp`;
    }
    return undefined;
  }
  if (isCapture) log.warn`--pcp has no effect on a capture`;
  const own: Resolved<typeof OWN_SETTINGS> = {
    values: Object.fromEntries(
      Object.keys(OWN_SETTINGS).map((key) => [key, values[companionOf(key)]]),
    ) as Values<typeof OWN_SETTINGS>,
    origin: (key, item) => origin(companionOf(key), item),
  };
  const policy = { ...readPolicy(own), auth: readAuthPolicy(own, "--pcp-") };
  // The pool says which ports there are.
  return { ...mode, addresses: values.pcp, policy: { ...policy, ports: [1, 65535] } };
}
