// What other programs on the host write: resolv.conf, and the output of iptables-save.
import assert from "node:assert/strict";
import { formatAddress, tryParseAddress } from "../../../lib/ip/endpoint.ts";
import { parsePrefix } from "../../../lib/ip/prefix.ts";
import { readResolvers } from "../../../lib/os/resolvers.ts";
import { parseIptables } from "../../../lib/xlat/doctor/iptables_rules.ts";
import { passes } from "../../../lib/xlat/doctor/ruleset.ts";
import { refusal } from "../engine.ts";
import { memoryFile } from "../memory_file.ts";
import { savedAs } from "../mutate_text.ts";

const PROBE = {
  family: 4,
  input: "nat64",
  output: "wan",
  state: "new",
  source: [parsePrefix("10.0.0.0/24")],
  destination: [],
};
const saved = (policy, ...rules) =>
  `*filter\n:FORWARD ${policy} [0:0]\n:side - [0:0]\n${rules.map((rule) => `-A ${rule}\n`).join("")}COMMIT\n`;

export const targets = [{
  name: "resolv-conf",
  seeds: [
    "# Generated\nsearch example.net\nnameserver 192.0.2.53 ; first\n",
    "nameserver\tfe80::53%eth0\nnameserver ::1",
  ],
  rejected: ["none"],
  longest: 300,
  quickInputs: 5000,
  start() {
    this.file = memoryFile();
    return (text, random) => {
      const resolvers = readResolvers(this.file.holding(savedAs(text, random)));
      for (const { address, zone } of resolvers) {
        assert.equal(tryParseAddress(formatAddress(address)), address);
        assert.ok(zone === undefined || /^\S+$/.test(zone));
      }
      return resolvers.length > 0 ? "some" : "none";
    };
  },
  stop() {
    this.file.close();
  },
}, {
  name: "iptables",
  seeds: [
    saved("DROP", "FORWARD -j side", 'side -s 10.0.0.0/8 -m comment --comment "a \\" -j DROP" -j ACCEPT'),
    saved("ACCEPT", "FORWARD ! -i nat+ -p tcp -g side", "side -m conntrack --ctstate NEW,SNAT -j REJECT"),
    saved("ACCEPT", "FORWARD -d 2001:db8::/32 -j side", "side -f -j RETURN", "side -j FORWARD"),
  ],
  dictionary: [":DOCKER-USER - [0:0]\n", "*mangle\n", "-j ", "-g ", "! ", "side", "NFQUEUE"],
  rejected: ["refused", "no chain"],
  longest: 500,
  quickInputs: 10_000,
  run: (text) =>
    refusal(() => {
      const filters = parseIptables({ program: "iptables", text }, 4);
      return filters.map((filter) => `passes ${passes(filter, PROBE)}`)[0] ?? "no chain";
    }),
}];
