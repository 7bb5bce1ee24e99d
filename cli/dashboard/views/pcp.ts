import { counted, plain } from "../draw/format.ts";
import type { View } from "./view.ts";

export const PCP_VIEW: View = {
  flows: () => [
    { title: "PCP", noun: "requests", counts: ["pcpRequests"] },
    { title: "NAT-PMP", noun: "requests", counts: ["natPmpRequests"] },
  ],
  faults: /^(requests|auth|radius(Timeouts|SendErrors|Busy|Dropped))|^mappingsLost$/,
  // Lost and repeated datagrams, and a restart, cause these.
  routineFaults: ["authReplays", "authUnknownSessions"],
  faultsTitle: "Refusals",
  trouble: ({ external, externalAddress }) =>
    externalAddress === null
      ? { level: "bad", state: "waiting", reason: `${plain(external)} has no IPv4 address to map ports on` }
      : undefined,
  load: ({ mappings, authSessions }) =>
    counted(mappings, "mapping") +
    (authSessions === undefined ? "" : `, ${counted(authSessions, "session")}`),
};
