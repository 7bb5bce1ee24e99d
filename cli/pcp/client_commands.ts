import { addCommand, type Parser } from "../framework/command.ts";
import { toggle } from "../framework/settings.ts";
import { ANNOUNCE_SETTINGS, MAP_SETTINGS, PEER_SETTINGS, UNMAP_SETTINGS } from "./client_settings.ts";

const MAP_OPERANDS = { "<protocol>": "tcp, udp or all", "<port>": "this host's port; 0 is every port" };

/** Each loads its work when it runs, so that other commands do not pay for SQLite. */
export function addClientCommands(pcp: Parser): void {
  addCommand(pcp, {
    name: "map",
    summary: "have the gateway forward a port to this host",
    description: "Have the gateway forward a port to this host, by PCP or else NAT-PMP. " +
      "Running it again renews the mapping.",
    operands: MAP_OPERANDS,
    settings: MAP_SETTINGS,
    examples: [
      "natkit pcp map tcp 8080",
      "natkit pcp map udp 51820 --external-port 51820 --keep",
      "natkit pcp map udp 50000 --port-set 32 --parity --json",
      "natkit pcp map tcp 8443 -6 --filter 2001:db8:5::/48",
    ],
    run: async (settings, operands) => (await import("./map.ts")).runMap(settings, operands),
  });
  addCommand(pcp, {
    name: "unmap",
    summary: "delete a mapping",
    operands: MAP_OPERANDS,
    settings: UNMAP_SETTINGS,
    examples: ["natkit pcp unmap tcp 8080"],
    run: async (settings, operands) => (await import("./unmap.ts")).runUnmap(settings, operands),
  });
  addCommand(pcp, {
    name: "peer",
    summary: "learn and lengthen the mapping of one outgoing flow",
    operands: {
      "<protocol>": "tcp or udp",
      "<port>": "this host's port",
      "<remote>": "the peer, as ADDRESS:PORT",
    },
    settings: PEER_SETTINGS,
    examples: ["natkit pcp peer udp 5060 198.51.100.2:5060 --lifetime 3600"],
    run: async (settings, operands) => (await import("./map.ts")).runPeer(settings, operands),
  });
  addCommand(pcp, {
    name: "announce",
    summary: "ask whether the gateway speaks PCP or NAT-PMP, and map nothing",
    settings: ANNOUNCE_SETTINGS,
    examples: ["natkit pcp announce", "natkit pcp announce --nat-pmp --json"],
    run: async (settings) => (await import("./announce.ts")).runAnnounce(settings),
  });
  addCommand(pcp, {
    name: "list",
    summary: "show the mappings that this user has made",
    description: "Show the unexpired mappings that this user has made, as they were granted. " +
      "PCP cannot list what a gateway holds.",
    settings: { json: toggle("print JSON") },
    examples: ["natkit pcp list", "natkit pcp list --json"],
    run: async ({ values }) => (await import("./list.ts")).runList(values.json),
  });
}
