// The kernel's settings for a translator's own device.
import { messageOf } from "../../base/errors.ts";
import { ensureSysctl, readSysctl, sysctlName } from "../../os/sysctl.ts";
import { log } from "../../service/log.ts";
import type { Sysctl } from "../../service/sysctl_journal.ts";

/** They go when the device does. */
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
