import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { monotonicNow } from "../../os/clock.ts";
import { readQueueDrops, type TunDevice } from "../../os/tun.ts";
import type { Service } from "../../service/lifecycle.ts";
import { listerOf, type Tables } from "../../service/listing.ts";
import { naptOf, type Rules } from "../config.ts";
import { XLAT_COUNTERS } from "../counters.ts";
import type { KernelDatapath } from "../kernel/datapath.ts";
import { naptTables, portSetTable } from "../listing/napt_tables.ts";
import { readTalkers } from "../listing/talkers.ts";
import { hasIpv6Side } from "../nat44/addresses.ts";
import type { DatapathSettings, UserspaceDatapath } from "../userspace/datapath.ts";

export interface TranslatorPlan extends DatapathSettings {
  /** The mode's own keys of the status, such as its prefix. They may rename the mode. */
  readonly modeDetails: Readonly<Record<string, string | number | readonly string[]>>;
}

/** The part of a service that reports on a device and its workers, whoever set the device up. */
export function describeTranslator(
  device: TunDevice,
  { userspace, kernel }: { readonly userspace: UserspaceDatapath; readonly kernel?: KernelDatapath },
  currentPlan: () => TranslatorPlan,
  moreDetails: () => Record<string, unknown>,
): Omit<Service<never>, "reload" | "stop"> {
  const details = (): Record<string, unknown> => {
    const { config, modeDetails } = currentPlan();
    return {
      mode: config.rules.mode,
      ...modeDetails,
      ipv4Addr: formatIpv4(config.ipv4Address),
      ...hasIpv6Side(config.rules) && { ipv6Addr: formatIpv6(config.ipv6Address) },
      ...moreDetails(),
      datapath: kernel?.isAttached ? "kernel" : "userspace",
      workers: device.queues.length,
      offloads: device.offloads,
    };
  };
  return {
    kind: "xlat",
    name: device.name,
    counterDescriptions: XLAT_COUNTERS.descriptions,
    failure: userspace.failure,
    details,
    summary: () =>
      `xlat on ${device.name}, ${Object.entries(details()).map((entry) => entry.join("=")).join(" ")}`,
    counters: () => ({
      ...XLAT_COUNTERS.read([...userspace.counts, ...kernel ? [kernel.counts()] : []]),
      dropQueueFull: readQueueDrops(device.name),
    }),
    tables: () => ({
      ...statefulTables(currentPlan().config.rules),
      talkers: listerOf<"talkers">((pace) =>
        readTalkers([...userspace.samples, ...kernel?.samples() ?? []], monotonicNow(), pace)
      ),
    }),
  };
}

function statefulTables(rules: Rules): Tables {
  const napt = naptOf(rules);
  return napt ? { ...naptTables(napt), ...rules.mode !== "nat64" && portSetTable(napt) } : {};
}
