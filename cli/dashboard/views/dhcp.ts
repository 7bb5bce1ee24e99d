import { counted, grouped, plain } from "../draw/format.ts";
import type { Gauge, View } from "./view.ts";

function fullness(label: string, leases: unknown, capacity: unknown): Gauge[] {
  if (typeof leases !== "number" || typeof capacity !== "number" || capacity === 0) return [];
  const text = `${grouped(leases)} of ${grouped(capacity)}`;
  return [{ label, share: Math.min(1, leases / capacity), text, isCapacity: true }];
}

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
