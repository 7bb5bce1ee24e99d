import { counted, plain } from "../draw/format.ts";
import { fullness, type View } from "./view.ts";

export const DHCP_VIEW: View = {
  label: () => "dhcp",
  flows: () => [
    { title: "Requests", noun: "requests", counts: ["requests"] },
    { title: "Leased or renewed", noun: "leases", counts: ["leasesGranted", "leasesExtended"] },
  ],
  faults: /^(drop|refused)|Failures$/,
  faultsTitle: "Refusals and drops",
  routineFaults: ["dropOtherServer", "dropOtherInterface", "dropUnknownLease", "dropUnsupported"],
  trouble: ({ state, leaseFile }) =>
    state === "failing"
      ? {
        level: "bad",
        state: "failing",
        reason: `it cannot write ${plain(leaseFile)}, so it answers nobody`,
      }
      : undefined,
  load: ({ leaseCount, offers }) => `${counted(leaseCount, "lease")}, ${counted(offers, "offer")}`,
  gauges: ({ snapshot: { status } }) => [
    ...fullness("Prefixes", status.prefixLeases, status.prefixCapacity),
    ...fullness("IPv4", status.ipv4Leases, status.ipv4Capacity),
  ],
};
