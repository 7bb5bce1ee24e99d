import { counted } from "../draw/format.ts";
import type { View } from "./view.ts";

export const STUN_VIEW: View = {
  flows: () => [
    { title: "Bindings", noun: "requests", counts: ["bindings", "redirects"] },
    { title: "Keep-alives", noun: "indications", counts: ["indications"] },
  ],
  faults: /^drop|Failures$|^(badRequests|unknownAttributes|connectionsBroken|connectionsEvicted)$/,
  faultsTitle: "Failures and drops",
  load: ({ openConnections }) => counted(openConnections, "connection"),
};
