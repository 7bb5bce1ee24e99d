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
  trouble({ draining, redis }) {
    if (redis === "failing") {
      return { level: "doubtful", state: "no Redis", reason: "it cannot reach its Redis server" };
    }
    if (draining !== true) return undefined;
    return {
      level: "doubtful",
      state: "draining",
      reason: "it takes no new allocations, and stops after the last",
    };
  },
  load: ({ allocations, counters }) =>
    `${counted(allocations, "allocation")}, ${counted(counters.authenticationFailures, "failed login")}`,
};
