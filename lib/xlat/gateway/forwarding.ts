// The host settings a translator needs (the kernel's Documentation/networking/ip-sysctl).
import { NatkitError } from "../../base/errors.ts";
import { IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import { deviceSections, readSysctl } from "../../os/sysctl.ts";
import type { Sysctl, SysctlChange } from "../../service/sysctl_journal.ts";

const IPV4_FORWARDING = "ipv4/ip_forward";
const IPV6_FORWARDING = "ipv6/conf/all/forwarding";
const IPV6_DEFAULT_FORWARDING = "ipv6/conf/default/forwarding";

/** What it takes to turn forwarding on in both families, given how things stand. */
export function planForwarding(changed: readonly string[] = []): SysctlChange {
  requireIpv6();
  const ipv4 = planIpv4Forwarding();
  const [apply, restore] = [[...ipv4.apply], [...ipv4.restore]];
  if (readSysctl(IPV6_FORWARDING) === "0") {
    const change = planIpv6Forwarding();
    apply.push(...change.apply);
    restore.push(...change.restore);
  } else if (linksOpenedForClat(changed) === "all") {
    apply.push([IPV6_DEFAULT_FORWARDING, "1"]);
  }
  return { apply, restore };
}

export function planIpv4Forwarding(): SysctlChange {
  if (readSysctl(IPV4_FORWARDING) !== "0") return { apply: [], restore: [] };
  return {
    apply: [[IPV4_FORWARDING, "1"]],
    restore: [IPV4_FORWARDING, "ipv4/conf/all/accept_redirects", ...switchedOn("ipv4", "forwarding")],
  };
}

export function requireIpv6(): void {
  if (readSysctl(IPV6_FORWARDING) !== undefined) return;
  throw new NatkitError("unsupported", "this kernel has IPv6 turned off", "Boot it without ipv6.disable=1.");
}

/** The kernel keeps an MTU for IPv6 alone, which advertisements or a network manager may have lowered. */
export function ipv6MtuOf(link: string, linkMtu: number): number {
  return Math.max(
    IPV6_MINIMUM_MTU,
    Math.min(linkMtu, Number(readSysctl(`ipv6/conf/${link}/mtu`) ?? Infinity)),
  );
}

/** Writing a global switch overwrites each device's own, so those that were on are put back too. */
function switchedOn(family: "ipv4" | "ipv6", name: string): string[] {
  return deviceSections(family).map((section) => `${section}/${name}`).filter((key) =>
    Number(readSysctl(key)) > 0
  );
}

/** Turning any IPv6 forwarding switch on purges advertised default routes, unless accept_ra is 2 beforehand. */
function keepAdvertisedRoutes(): Sysctl[] {
  return deviceSections("ipv6")
    .filter((section) => readSysctl(`${section}/accept_ra`) === "1" && !section.endsWith("/lo"))
    .filter((section) => readSysctl(`${section}/forwarding`) === "0")
    .map((section) => [`${section}/accept_ra`, "2"]);
}

function planIpv6Forwarding(): SysctlChange {
  const listening = keepAdvertisedRoutes();
  return {
    apply: [...listening, [IPV6_FORWARDING, "1"]],
    restore: [
      IPV6_FORWARDING,
      ...switchedOn("ipv6", "forwarding"),
      ...switchedOn("ipv6", "force_forwarding"),
      ...listening.map(([key]) => key),
    ],
  };
}

export interface ClatLinks {
  readonly tun: string;
  readonly uplink: string;
  /** The link on which the host answers neighbour solicitations for the CLAT's address. */
  readonly proxy: string | undefined;
}

/** The least that lets IPv6 pass between an uplink and a CLAT. Linux has had a switch per device since 6.17. */
export function planClatForwarding(
  { tun, uplink, proxy }: ClatLinks,
  hasDeviceSwitch: boolean = readSysctl("ipv6/conf/all/force_forwarding") !== undefined,
): SysctlChange {
  const apply: Sysctl[] = [];
  const restore: string[] = [];
  const set = (key: string, value: string): void => {
    if (readSysctl(key) === value) return;
    apply.push([key, value]);
    restore.push(key);
  };
  const proxySwitch = proxy === undefined ? undefined : `ipv6/conf/${proxy}/forwarding`;
  const isOff = readSysctl(IPV6_FORWARDING) === "0";
  if (isOff && !hasDeviceSwitch) {
    const change = planIpv6Forwarding();
    // A device's own switch only says whether it behaves as a router, and the others need not.
    const hosts = deviceSections("ipv6").map((section) => `${section}/forwarding`)
      .filter((key) => key !== proxySwitch && readSysctl(key) === "0");
    apply.push(...change.apply, ...hosts.map((key): Sysctl => [key, "0"]));
    restore.push(...change.restore);
  } else {
    if (isOff) { for (const name of [uplink, tun]) set(`ipv6/conf/${name}/force_forwarding`, "1"); }
    // The kernel proxies only on a link where it is a router.
    if (proxySwitch !== undefined && readSysctl(proxySwitch) === "0") {
      for (const [key, value] of keepAdvertisedRoutes()) set(key, value);
      set(proxySwitch, "1");
    }
  }
  if (proxy !== undefined) {
    // Unicast solicitations heed the global switch alone. It does nothing for addresses that have no entry.
    set("ipv6/conf/all/proxy_ndp", "1");
    set(`ipv6/neigh/${proxy}/proxy_delay`, "0");
  }
  return { apply, restore };
}

/** The links that IPv6 is forwarded from only because a CLAT needs it. `changed` is from the journal. */
export function linksOpenedForClat(changed: readonly string[]): "all" | string[] {
  if (readSysctl(IPV6_FORWARDING) === "0") {
    return changed.flatMap((key) => /^ipv6\/conf\/(.+)\/force_forwarding$/.exec(key)?.[1] ?? []);
  }
  // Whoever else turns forwarding on turns on the default for new devices too.
  return changed.includes(IPV6_FORWARDING) && readSysctl(IPV6_DEFAULT_FORWARDING) === "0" ? "all" : [];
}
