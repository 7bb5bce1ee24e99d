import assert from "node:assert/strict";
import { test } from "node:test";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { parseIptables } from "../../lib/xlat/doctor/iptables_rules.ts";
import { passes } from "../../lib/xlat/doctor/ruleset.ts";
import { Lab } from "../lab/lab.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const PROBE = {
  family: 4,
  input: "nat64",
  output: "wan",
  state: "new",
  source: [parsePrefix("10.0.0.0/24")],
  destination: [],
};

const filterOf = (policy, rules, chain = "side") =>
  parseIptables({
    program: "iptables",
    text: `*filter\n:FORWARD ${policy} [0:0]\n:${chain} - [0:0]\n${
      rules.map((rule) => `-A ${rule}\n`).join("")
    }COMMIT\n`,
  }, 4)[0];

test("iptables rules pass a connection, drop it, or leave it open", () => {
  for (
    const [expected, policy, ...rules] of [
      [true, "DROP", "FORWARD -i nat+ -j ACCEPT"],
      [true, "DROP", 'FORWARD -s 10.0.0.0/8 -m comment --comment "x -j DROP" -j ACCEPT'],
      [false, "DROP", "FORWARD -s 10.1.0.0/16 -j ACCEPT"],
      [false, "DROP", "FORWARD ! -i nat64 -j ACCEPT"],
      [false, "ACCEPT", "FORWARD -j LOG", "FORWARD -j REJECT", "FORWARD -i nat64 -j ACCEPT"],
      [
        true,
        "ACCEPT",
        "FORWARD -m conntrack --ctstate INVALID -j DROP",
        "FORWARD -p udp -m udp --dport 53 -j DROP",
      ],
      [true, "DROP", "FORWARD -j side", "side -j RETURN", "side -j DROP", "FORWARD -j ACCEPT"],
      [false, "DROP", "FORWARD -g side", "FORWARD -j ACCEPT"],
      [undefined, "DROP", "FORWARD -m mark --mark 0x1 -j ACCEPT"],
      [undefined, "ACCEPT", "FORWARD -d 8.8.8.0/24 -j side", "side -j DROP"],
    ]
  ) assert.equal(passes(filterOf(policy, rules), PROBE), expected, rules.join("; "));
});

test("UFW is named, its leave for ping does not count, and its own command is the fix", () => {
  const chain = "ufw-before-forward";
  const filter = filterOf(
    "DROP",
    [`FORWARD -j ${chain}`, `${chain} -p icmp -m icmp --icmp-type 8 -j ACCEPT`],
    chain,
  );
  assert.equal(passes(filter, PROBE), false);
  assert.match(filter.title, /UFW/);
  assert.equal(filter.admit("nat64")[0].join(" "), "ufw route prepend allow in on nat64");
});

testNeeding(
  ["root", "nft"],
  "nftables rules pass a translator that is yet to start, drop it, or leave it open",
  async () => {
    await using lab = new Lab();
    const host = lab.host("host");
    const ours = 'iifname "natkit*" accept; oifname natkit0 accept';
    const tables = {
      accepts: ["ok", "drop", `ct state invalid drop; ${ours}`],
      by_map: ["ok", "drop", "iifname vmap @ways; oifname vmap @ways"],
      families: ["ok", "drop", "meta nfproto ipv4 accept; meta l4proto { tcp, udp } goto yes"],
      one_way: ["fault", "drop", "iifname natkit0 accept; ct state established,related accept"],
      ping_only: ["fault", "accept", "icmp type echo-request accept; ct status dnat accept; reject"],
      metered: ["unchecked", "accept", "add @seen { ip saddr limit rate over 9/second } drop"],
      crowded: ["unchecked", "accept", "add @seen { ip saddr ct count over 9 } drop"],
      noted: ["ok", "drop", "add @seen { ip saddr counter } accept; meta nfproto ipv6 accept"],
      whole: ["ok", "drop", "exthdr frag missing accept; meta nfproto ipv4 accept"],
      pieces: ["ok", "accept", "exthdr frag exists drop"],
      marks: ["unchecked", "drop", "meta mark 1 accept"],
    };
    const script = Object.entries(tables).map(([name, [, policy, rules]]) =>
      `table inet ${name} { chain yes { accept; }; map ways { type ifname: verdict; elements = { natkit0: jump yes }; }
      set seen { type ipv4_addr; flags dynamic; size 99; }
      chain hook_ { type filter hook forward priority 0; policy ${policy}; ${rules}; }; }\n`
    );
    host.must(["nft", "-f", lab.files.file("rules", script.join(""))]);
    const { findings } = JSON.parse(host.run([executable(), "xlat", "doctor", "--json"]).stdout);
    for (const [name, [expected]] of Object.entries(tables)) {
      assert.equal(
        findings.find(({ message }) => message.includes(`inet ${name} `))?.result ?? "ok",
        expected,
        name,
      );
    }
  },
);
