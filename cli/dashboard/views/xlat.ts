import { ROUTINE_DROPS } from "../../../lib/xlat/routine_drops.ts";
import { countdown, counted, percent, plain } from "../draw/format.ts";
import { recentRate, sumOf, type Watched } from "../model/history.ts";
import { type Flow, fullness, type Gauge, type View } from "./view.ts";

const DOCTOR = 'Run "sudo natkit xlat doctor" to check routes, forwarding and the firewall.';
const ASK_DHCP = 'Run "sudo natkit dhcp client IF --information-only" to see what the provider offers.';
const TRANSLATED = ["packets6to4", "packets4to6", "packets4to4", "packetsHairpinned"];

function flow(title: string, counter: string): Flow {
  return { title, noun: "packets", counts: [`packets${counter}`], bytes: [`bytes${counter}`] };
}

export const XLAT_VIEW: View = {
  label: ({ mode }) => plain(mode),
  flows({ mode, type, counters }) {
    if (mode === "nat44" || type === "nat44") return [flow("IPv4 → IPv4", "4to4")];
    const both = [flow("IPv6 → IPv4", "6to4"), flow("IPv4 → IPv6", "4to6")];
    // What the customer sends comes first.
    if (mode === "clat" || mode === "ce") both.reverse();
    return counters.packetsHairpinned > 0 ? [...both, flow("Hairpinned", "Hairpinned")] : both;
  },
  isTwoWay: true,
  // The requests and authentications are those of a PCP server inside the translator.
  faults: /^drop|^requests|^auth(Failures|Downgrades|BadTags)/,
  faultsTitle: "Drops",
  routineFaults: ROUTINE_DROPS,
  advice: DOCTOR,
  trouble({ mode, state, reason }) {
    if (typeof reason !== "string") return undefined;
    // A CLAT stands by where there is native IPv4, as it should.
    if (state === "standby") return { level: "quiet", state, reason };
    return { level: "doubtful", state: plain(state), reason, advice: mode === "ce" ? ASK_DHCP : DOCTOR };
  },
  load({ sessions, datapath, leaseSeconds, ipv4LeaseSeconds }) {
    const leases = [leaseSeconds, ipv4LeaseSeconds].filter((seconds) => typeof seconds === "number");
    return [
      ...sessions === undefined ? [] : [counted(sessions, "session")],
      ...leases.length === 0 ? [] : [`lease ${countdown(Math.min(...leases))}`],
      // A CE has none while it waits for DHCP.
      ...datapath === undefined ? [] : [`${plain(datapath)} datapath`],
    ].join(", ");
  },
  gauges(service) {
    const { sessions, maxSessions } = service.snapshot.status;
    return [...kernelShare(service), ...fullness("Sessions", sessions, maxSessions)];
  },
};

/** Of the recent packets or, while there are none, of all. */
function kernelShare(service: Watched): Gauge[] {
  const { counters } = service.snapshot.status;
  if (counters.packetsInKernel === undefined) return [];
  const recent = recentRate(service, TRANSLATED);
  const [inKernel, all] = recent > 0
    ? [recentRate(service, ["packetsInKernel"]), recent]
    : [counters.packetsInKernel, sumOf(counters, TRANSLATED)];
  const share = all === 0 ? 0 : Math.min(1, inKernel / all);
  const text = all === 0 ? "no packets yet" : `kernel ${percent(share)}, userspace ${percent(1 - share)}`;
  return [{ label: "Datapath", share, text, isCapacity: false }];
}
