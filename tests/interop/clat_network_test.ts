import assert from "node:assert/strict";
import {
  advertise,
  clatLab,
  hostState,
  launchClat,
  linkPointToPoint,
  logsAfter,
  mtuOption,
  pref64,
  ROUTER,
  startTaygaNat64,
  startUnbound,
  statusOf,
  toServer,
} from "../lab/clat.ts";
import { PREFIX } from "../lab/topologies.ts";
import { assertPings } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { NATKIT, onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const TOOLS = ["root", "python3", "nft", "ping", "tayga"];

testNeeding([...TOOLS, "unbound"], "a CLAT says what it waits for, and follows the network", async () => {
  await using lab = await clatLab();
  const { customer: host, router } = lab;
  host.sysctl({ "ipv6/conf/eth0/accept_ra": 0 });
  const before = hostState(host);
  const clat = launchClat(host, ["--json"]);
  await Promise.all([startTaygaNat64(router), startUnbound(router, PREFIX), linkPointToPoint(lab)]);
  const after = (command, pattern) => logsAfter(clat, () => host.must(command), pattern);
  const pings = () => assertPings(toServer(lab));

  await clat.prints(/waiting: no link has an IPv6 default route/);
  await after(
    `ip -6 route add default via ${ROUTER}`,
    /waiting: no NAT64 prefix from the routers or DNS of eth0/,
  );
  advertise(router, [pref64(PREFIX, 600)], { hops: 64 });
  await clat.prints(/"event":"ready"/);
  await eventually(() => statusOf(lab, clat).counters.advertisementsInvalid > 0);
  const { mode, state, reason, uplink, prefix, counters } = statusOf(lab, clat);
  assert.deepEqual([mode, state, uplink, prefix, counters.advertisementsInvalid], [
    "clat",
    "waiting",
    "eth0",
    null,
    1,
  ]);
  assert.match(reason, /no NAT64 prefix/);

  await logsAfter(
    clat,
    () => advertise(router, [pref64(PREFIX, 600), mtuOption(1300)]),
    /active: .*=ra .* mtu=1272/,
  );
  pings();

  await after(
    "ip address add 10.0.0.2/24 dev eth0; ip route add default via 10.0.0.1 metric 5000",
    /standby: eth0 has native IPv4/,
  );
  assert.doesNotMatch(hostState(host), /192\.0\.0\.|proxy$|table|(eth0|all)\/\w*forwarding:1/m);
  await after("ip address del 10.0.0.2/24 dev eth0", /active: /);
  pings();

  router.must("ip address add 2001:db8:8::1/64 dev lan");
  await after(
    "ip address add 2001:db8:8::10/64 dev eth0 nodad; ip address change 2001:db8:6::10/64 dev eth0 preferred_lft 0",
    /active: .*ipv6Addr=2001:db8:8:/,
  );
  pings();
  assert.match(host.must("ip neigh show proxy"), /^2001:db8:8:\S+ dev eth0 +proxy *\n$/);

  // Another uplink, which is point to point. What the routers of eth0 said does not hold there.
  await after("ip -6 route add default dev ppp0 metric 10", /waiting: no NAT64 prefix .* ppp0/);
  await logsAfter(
    clat,
    () => advertise(router, [pref64(PREFIX, 600)], { device: "ppp1" }),
    /active: uplink=ppp0 .*2001:db8:7:.* mtu=1372/,
  );
  pings();
  await logsAfter(
    clat,
    () => advertise(router, [pref64(PREFIX, 0)], { device: "ppp1" }),
    /waiting: no NAT64 prefix/,
  );
  assert.equal(host.must("ip -4 route"), "");

  // Back on eth0, with a system resolver that has appeared since the start.
  lab.files.file("resolv.conf", `nameserver ${ROUTER}\n`);
  await after(
    "ip link del ppp0; ip address del 2001:db8:8::10/64 dev eth0",
    /active: uplink=eth0 .*=dns .*ipv6Addr=2001:db8:6:/,
  );
  pings();

  assert.equal(await clat.signal("SIGINT").ends(), 0);
  host.must("ip -6 route del default");
  assert.equal(hostState(host), before);
});

testNeeding(
  TOOLS,
  "CLATs take addresses that nobody else has, keep to their uplinks, and reload",
  async () => {
    await using lab = await clatLab();
    const { customer: host, router } = lab;
    await Promise.all([startTaygaNat64(router), linkPointToPoint(lab)]);
    host.must(`ip -6 route add default via ${ROUTER}`);
    // Long enough for the neighbour to take the address while it is on trial.
    host.sysctl({ "ipv6/conf/eth0/dad_transmits": 300 });
    const file = lab.files.file("clat.toml", `prefix = "${PREFIX}"`);
    const first = launchClat(host, ["-c", file]);
    const [, taken] = await eventually(() => /no neighbour has (\S+)/.exec(first.stderr));
    host.sysctl({ "ipv6/conf/eth0/dad_transmits": 1 });
    router.must(`ip address add ${taken}/64 dev lan nodad`);
    await first.prints(/warning a neighbour on eth0 has/);
    const second = launchClat(host, ["--prefix", PREFIX, "--tun", "second", "--uplink", "ppp0"]);
    await Promise.all([first.prints(/ready: .*active/), second.prints(/ready: .*active/)]);
    // Both may have taken the same address. A status shows the next one only once its routes are there too.
    await eventually(() => new Set(lab.services().flatMap(({ ipv4Addr }) => ipv4Addr ?? [])).size === 2);
    assert.equal(new Set(host.must("ip -4 -br address").match(/192\.0\.0\.\d/g)).size, 2);
    const { ipv6Addr, counters } = statusOf(lab, first);
    assert.notEqual(ipv6Addr, taken);
    assert.equal(counters.duplicateAddresses, 1);
    const sent = () => Number(host.must("cat /sys/class/net/ppp0/statistics/tx_bytes"));
    for (const [device, overPpp] of [["natkit0", false], ["second", true]]) {
      const earlier = sent();
      assertPings(toServer(lab), `-s 1000 -I ${device}`);
      assert.equal(sent() - earlier > 2000, overPpp, device);
    }
    assert.equal(await second.signal("SIGTERM").ends(), 0);

    // It defends the address it took.
    router.sysctl({ "ipv6/conf/lan/accept_dad": 1, "ipv6/conf/lan/router_solicitation_delay": 0 });
    router.must(`ip address add ${ipv6Addr}/128 dev lan noprefixroute`);
    await eventually(() => router.must("ip address show lan").includes("dadfailed"));

    const reload = (lines, pattern) =>
      logsAfter(
        first,
        () => lab.files.file("clat.toml", `prefix = "${PREFIX}"\n${lines}`) && first.signal("SIGHUP"),
        pattern,
      );
    await reload(`ipv6-addr = "${ROUTER}"`, /waiting: a neighbour on eth0 has 2001:db8:6::1\n/);
    await reload('ipv6-addr = "2001:db8:6::10"', /waiting: 2001:db8:6::10 is this host's own/);
    await reload(
      'ipv6-addr = "2001:db8:6::464"\nipv4-addr = "192.0.0.1"\nipv4-mtu = 1200\nroute = ["192.0.2.0/24"]',
      /active: .*ipv4Addr=192.0.0.1 ipv6Addr=2001:db8:6::464 mtu=1200/,
    );
    assert.match(host.must("ip route"), /^192.0.2.0\/24 dev natkit0/m);
    await reload('tun = "other"', /reload failed/);
    assertPings(toServer(lab));
    await reload("no-routes = true", /active: /);
    assert.doesNotMatch(host.must("ip -4 route; ip -6 route"), /natkit0/);

    // What a killed CLAT left on is put back by the next, even one that never translates.
    await first.signal("SIGKILL").ends();
    assert.equal(host.must("cat /proc/sys/net/ipv6/conf/eth0/forwarding"), "1\n");
    await launchClat(host, ["--uplink", "absent"]).prints(/waiting: the uplink absent does not exist/);
    assert.doesNotMatch(hostState(host), /ipv6.*forwarding:1/);
  },
);

testNeeding(
  ["root", "nft"],
  "without force_forwarding a host stays a host, and --check changes nothing",
  async () => {
    await using lab = await clatLab();
    const { customer: host } = lab;
    const before = hostState(host);
    const [asClat, asGateway] = JSON.parse(host.must([...onThisRuntime("tests/clat/old_kernel.ts")]));
    assert.deepEqual(asClat, { opened: "all", all: "1", eth0: "1", lo: "0" });
    assert.deepEqual(asGateway.opened, []);
    assert.equal(hostState(host), before);

    const sent = () => host.must("grep -E 'OutRouterSolicits|Udp6OutDatagrams' /proc/net/snmp6");
    host.must(`ip -6 route add default via ${ROUTER}`);
    const [state, count] = [hostState(host), sent()];
    host.must([...NATKIT, "xlat", "clat", "--check"]);
    assert.deepEqual([hostState(host), sent()], [state, count]);
  },
);
