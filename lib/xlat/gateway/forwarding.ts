// The host settings a translator needs (the kernel's Documentation/networking/ip-sysctl).
import { messageOf, NatkitError } from "../../base/errors.ts";
import { deviceSections, ensureSysctl, readSysctl, sysctlName } from "../../os/sysctl.ts";
import { log } from "../../service/log.ts";
import type { Sysctl, SysctlChange } from "../../service/sysctl_journal.ts";

const IPV4_FORWARDING = "ipv4/ip_forward";
const IPV6_FORWARDING = "ipv6/conf/all/forwarding";

/** What it takes to turn forwarding on in both families, given how things stand. */
export function planForwarding(): SysctlChange {
  if (readSysctl(IPV6_FORWARDING) === undefined) {
    throw new NatkitError(
      "unsupported",
      "this kernel has IPv6 turned off",
      "Boot it without ipv6.disable=1.",
    );
  }
  const apply: Sysctl[] = [];
  const restore: string[] = [];
  // Writing a global switch overwrites each device's own, so those that were on are put back too.
  const switchedOn = (family: "ipv4" | "ipv6", name: string): string[] =>
    deviceSections(family).map((section) => `${section}/${name}`).filter((key) =>
      Number(readSysctl(key)) > 0
    );

  if (readSysctl(IPV4_FORWARDING) === "0") {
    apply.push([IPV4_FORWARDING, "1"]);
    restore.push(IPV4_FORWARDING, "ipv4/conf/all/accept_redirects", ...switchedOn("ipv4", "forwarding"));
  }
  if (readSysctl(IPV6_FORWARDING) === "0") {
    // A router forgets the default routes it was advertised, unless accept_ra is 2 beforehand.
    const listening = deviceSections("ipv6")
      .filter((section) => readSysctl(`${section}/accept_ra`) === "1" && !section.endsWith("/lo"))
      .filter((section) => readSysctl(`${section}/forwarding`) === "0")
      .map((section) => `${section}/accept_ra`);
    apply.push(...listening.map((key): Sysctl => [key, "2"]), [IPV6_FORWARDING, "1"]);
    restore.push(
      IPV6_FORWARDING,
      ...switchedOn("ipv6", "forwarding"),
      ...switchedOn("ipv6", "force_forwarding"),
      ...listening,
    );
  }
  return { apply, restore };
}

/** The settings of our own device, which go when it does. */
export function tuneDevice(name: string): void {
  const settings: readonly Sysctl[] = [
    [`ipv6/conf/${name}/disable_ipv6`, "0"],
    // No link-local address and no all-routers group, and so no solicitations or reports for us to drop.
    // Only the global switch decides whether IPv6 is forwarded.
    [`ipv6/conf/${name}/forwarding`, "0"],
    [`ipv6/conf/${name}/addr_gen_mode`, "1"],
    [`ipv6/conf/${name}/accept_ra`, "0"],
    // ICMP errors leave the device from addresses that are the host's own, or are routed elsewhere.
    [`ipv4/conf/${name}/accept_local`, "1"],
    [`ipv4/conf/${name}/rp_filter`, "0"],
  ];
  for (const [key, value] of settings) trySysctl(key, value);
}

/** IPv4 forwarding is per device, and the default for new ones may differ from the global switch. */
export function forwardFromDevice(name: string): void {
  trySysctl(`ipv4/conf/${name}/forwarding`, "1");
}

/** Whether the host drops IPv4 packets from a device that their source is not routed to. */
export function checksReversePath(): boolean {
  return readSysctl("ipv4/conf/all/rp_filter") !== "0";
}

/** A container may have these read-only, and most traffic flows without them. */
function trySysctl(key: string, value: string): void {
  try {
    if (readSysctl(key) !== undefined) ensureSysctl(key, value);
  } catch (error) {
    log.warn`cannot set ${sysctlName(key)}=${value}: ${messageOf(error)}`;
  }
}
