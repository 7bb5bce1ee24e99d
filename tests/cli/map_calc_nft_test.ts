import assert from "node:assert/strict";
import { createMapDomain } from "../../lib/map/api.ts";
import { mustRun, NATKIT, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const RULE = "2001:db8::/40,192.0.2.0/24,16,offset=4";
const PREFIX = "2001:db8:12:3400::/56";
const ruleSet = (...args) => mustRun([...NATKIT, "map-calc", ...args, "--format", "nft"]);

testNeeding(["root", "nft"], "nft accepts the rule set of every kind of subscriber", () => {
  using work = scratch();
  for (
    const args of [
      ["--rule", "2001:db8::/40,192.0.2.0/24,16", PREFIX],
      ["--rule", RULE, PREFIX, "--interface", "map-wan6"],
      ["--rule", "2001:db8::/40,192.0.2.0/24,16,offset=0", "192.0.2.18:0"],
      ["--rule", "2001:db8::/40,192.0.2.0/24,16,offset=8", PREFIX],
      ["--rule", "2001:db8::/40,192.0.2.0/24,8", PREFIX],
      ["--rule", "2001:db8::/40,192.0.2.0/24,4", PREFIX],
      ["nat44", "--rule", "10.0.0.0/16,192.0.2.0/24,mask=00111111", "10.0.1.47"],
    ]
  ) {
    const text = ruleSet(...args);
    assert.match(text, /snat to/);
    mustRun(["unshare", "--net", "nft", "-c", "-f", work.file("rules.nft", text)]);
  }
});

/** A firewall with its own masquerade, which also records the source of what leaves. */
const FIREWALL = `table ip firewall {
  set seen { type ipv4_addr . inet_service; flags dynamic; }
  chain translate { type nat hook postrouting priority srcnat; masquerade; }
  chain record { type filter hook postrouting priority 200; udp dport 9 add @seen { ip saddr . udp sport }; }
}`;

testNeeding(["root", "nft", "bash"], "240 flows to one destination take all 240 ports of the set", () => {
  using work = scratch();
  const script = `set -e
    ip link add map0 type veth peer name nowhere; ip link set map0 up; ip link set nowhere up
    ip address add 192.168.1.1/24 dev map0; ip route add 203.0.113.0/24 dev map0
    nft -f "$1"; nft -f "$1"; nft -f "$2"
    for flow in {1..240}; do exec {socket}<>/dev/udp/203.0.113.1/9; echo >&$socket; done
    nft list set ip firewall seen`;
  const expected = createMapDomain([RULE]).lookup(PREFIX).portRanges
    .flatMap(([first, last]) =>
      Array.from({ length: last - first + 1 }, (_, at) => `192.0.2.18 . ${first + at}`)
    );
  for (const flags of [[], ["--interface", "map0"]]) {
    const files = [
      work.file("map.nft", ruleSet("--rule", RULE, PREFIX, ...flags)),
      work.file("own.nft", FIREWALL),
    ];
    const seen = mustRun(["unshare", "--net", "bash", "-c", script, "bash", ...files]);
    assert.deepEqual(seen.match(/[\d.]+ \. \d+/g).sort(), expected.sort());
  }
});
