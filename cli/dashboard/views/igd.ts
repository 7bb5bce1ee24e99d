import { counted, plain } from "../draw/format.ts";
import type { View } from "./view.ts";

export const IGD_VIEW: View = {
  flows: () => [
    { title: "Control", noun: "actions", counts: ["actions"] },
    { title: "Discovery", noun: "searches", counts: ["searchesAnswered"] },
  ],
  faults: /^(requests|pcp|wrongHost|strangers)|(Refused|Failed|Failures|OverQuota|Lost|Limited)$/,
  faultsTitle: "Refusals",
  // Clients list mappings until one fails.
  routineFaults: ["actionsFailed"],
  trouble({ internal, location, mappingsDown, server }) {
    if (location === null) {
      return { level: "bad", state: "waiting", reason: `${plain(internal)} has no IPv4 address to serve on` };
    }
    const reason = `the PCP server at ${plain(server)} does not carry ${counted(mappingsDown, "mapping")}`;
    return Number(mappingsDown) > 0 ? { level: "doubtful", state: "retrying", reason } : undefined;
  },
  load: ({ mappings }) => counted(mappings, "mapping"),
};
