import { invalidInput } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { formatPrefix, type Ipv4Prefix } from "../../ip/prefix.ts";
import type { PortRange } from "../../map/port_set.ts";
import { createNapt } from "../napt/apply_policy.ts";
import { checkStaticBindings, type NaptLimits, type StaticBinding } from "../napt/policy.ts";
import { PortList, USER_PORTS } from "../napt/pool.ts";
import type { Napt } from "../napt/table.ts";
import type { ShareRules } from "./share.ts";

/** What a user says about a customer router's IPv4 side, parsed. */
export interface ShareSettings {
  readonly usesNapt: boolean;
  readonly limits: NaptLimits;
  /** An outside address of 0.0.0.0 stands for whichever the router has. */
  readonly statics: readonly StaticBinding[];
  staticOrigin(index: number): string;
  readonly clampsMss: boolean;
}

/** What the router has been given, and the largest IPv4 packet it can send on. */
export interface Allotment extends Pick<ShareRules, "prefix" | "ranges" | "routerAddress"> {
  readonly mtu: number;
}

const TCP_IP_HEADERS = 40;

export function configureShare(settings: ShareSettings, { mtu, ...allotment }: Allotment): ShareRules {
  const { prefix, ranges } = allotment;
  if (ranges !== undefined && !settings.usesNapt) {
    throw invalidInput(
      `${formatIpv4(prefix.address)} is shared, so this router cannot do without NAPT`,
      "Leave --no-napt out.",
    );
  }
  const usesNapt = settings.usesNapt && prefix.length === 32;
  if (!usesNapt && settings.statics.length > 0) {
    throw invalidInput(
      `${settings.staticOrigin(0)}: ${
        formatPrefix(prefix)
      } is routed without NAPT, so there is no port to bind`,
      "Give the host its public address instead.",
    );
  }
  return {
    ...allotment,
    napt: usesNapt ? naptOf(settings, prefix, ranges) : undefined,
    mss: settings.clampsMss ? mtu - TCP_IP_HEADERS : undefined,
  };
}

function naptOf(settings: ShareSettings, prefix: Ipv4Prefix, ranges: readonly PortRange[] | undefined): Napt {
  const ports = ranges && new PortList(ranges);
  const statics = settings.statics.map((binding, index): StaticBinding => {
    const fault = faultOfStatic(binding.outside, prefix.address, ports);
    if (fault) throw invalidInput(`${settings.staticOrigin(index)}: ${fault[0]}`, fault[1]);
    return { ...binding, outside: { address: prefix.address, port: binding.outside.port } };
  });
  checkStaticBindings(statics, settings.staticOrigin);
  return createNapt({
    ...settings.limits,
    pool: [{ prefix, ranges: ranges ?? [USER_PORTS] }],
    statics,
    hostPrefixLength: 128,
    sharePorts: true,
    holdSyns: false,
  });
}

/** Why a router with this address and these ports cannot forward an outside port. */
export function faultOfStatic(
  { address, port }: StaticBinding["outside"],
  own: Ipv4,
  ports: PortList | undefined,
): [message: string, remedy: string] | undefined {
  if (address !== 0 && address !== own) {
    return [`${formatIpv4(address)} is not this router's address`, `Use ${formatIpv4(own)}, or 0.0.0.0.`];
  }
  if (ports === undefined || ports.has(port)) return undefined;
  const near = ports.ports.find((other) => other > port) ?? ports.ports.at(-1);
  return [`port ${port} is not in this router's port set`, `Use one that is, such as ${near}.`];
}
