import { counted } from "../draw/format.ts";
import type { View } from "./view.ts";

export const TURN_VIEW: View = {
  label: () => "turn",
  flows: () => [
    { title: "To peers", noun: "packets", counts: ["packetsToPeers"], bytes: ["bytesToPeers"] },
    { title: "To clients", noun: "packets", counts: ["packetsToClients"], bytes: ["bytesToClients"] },
  ],
  faults: /^(drop|refused)|Failures$|Errors$|Failed$/,
  faultsTitle: "Failures and drops",
  trouble: ({ draining }) =>
    draining === true
      ? {
        level: "doubtful",
        state: "draining",
        reason: "it takes no new allocations, and stops after the last",
      }
      : undefined,
  load: ({ allocations, counters }) =>
    `${counted(allocations, "allocation")}, ${counted(counters.authenticationFailures, "failed login")}`,
};
