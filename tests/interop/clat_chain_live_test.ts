import assert from "node:assert/strict";
import {
  advertise,
  advertiseWhenAsked,
  assertCarriesEverything,
  clatLab,
  hostState,
  logsAfter,
  pref64,
  ROUTER,
  startClat,
  startRadvd,
  startTaygaNat64,
  startUnbound,
  statusOf,
  toServer,
} from "../lab/clat.ts";
import { PREFIX, startNatkit } from "../lab/topologies.ts";
import { assertPings, assertTransfersBy } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { testNeeding } from "../support/needs.ts";

const TOOLS = ["root", "python3", "nft", "ping", "traceroute"];

/** It must be active when it says that it is ready, unless the router has kept it waiting for 3 seconds. */
async function startActiveClat(host, args, pattern) {
  const started = performance.now();
  const clat = await startClat(host, args);
  assert.ok(/ready: .*active: /.test(clat.stderr) || performance.now() - started >= 3000, clat.stderr);
  await clat.prints(/active: .*\n/);
  assert.match(/active: .*/.exec(clat.stderr)[0], pattern);
  return clat;
}

testNeeding(
  [...TOOLS, "tayga"],
  "a CLAT asks for the prefix, and serves a host and then its LAN through TAYGA",
  async () => {
    await using lab = await clatLab();
    const { customer: host, router } = lab;
    const client = lab.host("client");
    host.sysctl({ "ipv6/conf/eth0/accept_ra": 0 });
    host.must(`ip -6 route add default via ${ROUTER}`);
    await Promise.all([startTaygaNat64(router), advertiseWhenAsked(router, [pref64(PREFIX, 600)])]);
    const clat = await startActiveClat(
      host,
      [],
      /active: uplink=eth0 prefix=2001:db8:64::\/96 prefixSource=ra ipv4Addr=192.0.0.4/,
    );
    await assertCarriesEverything(toServer(lab));
    await assertTransfersBy("kernel", () => statusOf(lab, clat), toServer(lab));
    assert.match(host.must("ip route"), /^default dev natkit0 .*metric 1000 mtu 1472/m);
    assert.equal(host.must("cat /proc/sys/net/ipv4/ip_forward"), "0\n");

    // The router checks on a neighbour by unicast, which takes another path through the host's kernel.
    const { ipv6Addr, counters } = statusOf(lab, clat);
    assert.deepEqual([counters.solicitationsSent > 0, counters.dnsQueriesSent], [true, 0]);
    router.must(
      `ip neigh change ${ipv6Addr} dev lan nud probe lladdr ${host.must("cat /sys/class/net/eth0/address")}`,
    );
    await eventually(() => router.must(`ip neigh show ${ipv6Addr}`).includes("REACHABLE"));

    lab.link([client, "eth0", "192.168.1.2/24"], [host, "lan", "192.168.1.1/24"]);
    client.must(
      "ip route add default via 192.168.1.1; ip address add 2001:db8:9::2/64 dev eth0; ip route add default via 2001:db8:9::1",
    );
    host.must("ip address add 2001:db8:9::1/64 dev lan");
    host.sysctl({ "ipv4/ip_forward": 1 });
    await eventually(() => host.must("nft list ruleset").includes("masquerade"));
    await assertCarriesEverything(toServer(lab, client));

    // IPv6 from the uplink reaches the CLAT and nothing else behind the host.
    router.must("ip route add 2001:db8:9::/64 via 2001:db8:6::10");
    router.run("ping -c 1 -W 0.2 2001:db8:9::2");
    assertPings({ client: router, target: "2001:db8:9::1" });
    assert.match(client.must("cat /proc/net/snmp6"), /Icmp6InEchos\s+0\n/);
  },
);

testNeeding(
  [...TOOLS, "radvd", "unbound"],
  "464XLAT through our NAT64, announced by radvd and Unbound, then by PREF64",
  async () => {
    await using lab = await clatLab({ address: "fe80::10/64" });
    const { customer: host, router } = lab;
    const nat64 = (prefix, tun) =>
      startNatkit(router, ["xlat", "nat64", "--prefix", prefix, "--workers", "1", ...tun]);
    const OTHER = "2001:db8:4600::/40";
    router.must("ip address add fe80::53/64 dev lan nodad");
    const [unbound] = await Promise.all([
      startUnbound(router, PREFIX, { listen: "fe80::53%lan" }),
      nat64(PREFIX, []),
      nat64(OTHER, ["--tun", "other", "--pool", "203.0.113.1"]),
      startRadvd(router, "AdvLinkMTU 1400; prefix 2001:db8:6::/64 {}; RDNSS fe80::53 {};"),
    ]);
    await eventually(() => /2001:db8:6:.*global(?!.*tentative)/.test(host.must("ip address show eth0")));
    const before = hostState(host);

    const clat = await startActiveClat(
      host,
      ["--datapath", "userspace"],
      /active: uplink=eth0 prefix=2001:db8:64::\/96 prefixSource=dns .* mtu=1372/,
    );
    assert.doesNotMatch(await assertCarriesEverything(toServer(lab), "-N 1 -w 5"), /\*/);
    await assertTransfersBy("userspace", () => statusOf(lab, clat), toServer(lab));
    for (const size of [1300, 5000]) assertPings(toServer(lab), `-s ${size}`);
    assert.match(host.must("ip -6 route show default"), /proto ra/);

    // A router's word comes before that of DNS, until it is withdrawn.
    await logsAfter(
      clat,
      () => advertise(router, [pref64(OTHER, 600)]),
      /active: .*4600::\/40 prefixSource=ra/,
    );
    assertPings(toServer(lab));
    await logsAfter(clat, () => advertise(router, [pref64(OTHER, 0)]), /active: .*64::\/96 prefixSource=dns/);
    assertPings(toServer(lab));

    // The answer's TTL runs out, and the next one differs.
    await unbound[Symbol.asyncDispose]();
    await logsAfter(
      clat,
      () => startUnbound(router, OTHER, { listen: "fe80::53%lan" }),
      /active: .*4600::\/40 prefixSource=dns/,
    );
    assertPings(toServer(lab));

    assert.equal(await clat.signal("SIGTERM").ends(), 0);
    assert.equal(hostState(host), before);
  },
);
