import assert from "node:assert/strict";
import { directLab, HOST4, HOST6, routedLab, SIIT, startNatkit } from "../lab/topologies.ts";
import {
  assertPings,
  assertTransfers,
  assertTransfersBy,
  bothWays,
  inward,
  iperf,
  outward,
  sendUdp,
} from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const drops = ({ counters }) =>
  Object.keys(counters).filter((name) => name.startsWith("drop") && counters[name] > 0);

for (const [datapath, offloads] of ["kernel", "userspace"].flatMap((path) => [[path, true], [path, false]])) {
  const links = `in ${datapath}, with offloads ${offloads ? "on" : "off"}`;

  testNeeding(
    ["root", "ping", "iperf3", "ethtool"],
    `ping, TCP and UDP cross the executable ${links}`,
    async () => {
      await using lab = await directLab({ offloads });
      await startNatkit(lab.gateway, [...SIIT, "--datapath", datapath], [executable()]);
      // A short datagram in the kernel may overtake those that userspace has to fragment.
      const inOrder = (sizes) => datapath === "kernel" ? sizes.toSorted((a, b) => b - a) : sizes;
      for (const way of bothWays(lab)) {
        assertPings(way);
        await assertTransfersBy(datapath, () => lab.services(), way);
        assert.ok((await iperf(way, "-n 8M -P 4")).sum_received.bytes > 0);
        assert.deepEqual(await sendUdp(way, { bytes: 9000 }), [9000]);
        assert.deepEqual(inOrder(await sendUdp(way, { bytes: 3000, segment: 1400 })), [1400, 1400, 200]);
      }
      assertPings(inward(lab), "-M dont -s 1452");
      assert.deepEqual(await sendUdp(inward(lab), { bytes: 101, noChecksum: true }), [101]);
      assert.deepEqual(inOrder(await sendUdp(inward(lab), { bytes: 3000, segment: 1472, noDf: true })), [
        1472,
        1472,
        56,
      ]);

      const [service] = lab.services();
      assert.equal(service.counters.packetsOffloaded > 0, offloads);
      assert.equal(service.counters.udpChecksumsComputed, 1);
      assert.deepEqual(drops(service).filter((name) => name !== "dropQueueFull"), []);
    },
  );
}

testNeeding(
  ["root", "ping"],
  "it answers ping on its own addresses, and hairpins between IPv6 hosts",
  async () => {
    await using lab = await directLab();
    await startNatkit(lab.gateway, [...SIIT, "--eam", "192.0.2.11=2001:db8:6::11"]);
    const [{ ipv4Addr, ipv6Addr }] = lab.services();
    assertPings({ client: lab.host4, target: ipv4Addr });
    assertPings({ client: lab.host6, target: ipv6Addr });
    assertPings({ client: lab.gateway, target: HOST6.translated });

    lab.host6.must("ip address add 2001:db8:6::11/64 dev eth0 nodad preferred_lft 0");
    await assertTransfers({
      client: lab.host6,
      target: "2001:db8:64::192.0.2.11",
      server: lab.host6,
      address: "2001:db8:6::11",
    });
    assert.ok(lab.services()[0].counters.packetsHairpinned > 1000);
  },
);

testNeeding(
  ["root", "traceroute"],
  "traceroute shows every hop, also with reverse-path filtering",
  async () => {
    await using lab = await routedLab();
    lab.gateway.sysctl({ "ipv4/conf/all/rp_filter": 1 });
    await startNatkit(lab.gateway, [...SIIT, "--ipv4-addr", "192.0.2.1", "--icmp-source", "192.0.2.99"]);
    const hops = ({ client, target }, method) =>
      [...client.must(`traceroute -n -q 1 -N 1 -m 9 ${method} ${target}`).matchAll(/^ *\d+ +(\S+)/gm)].map((
        hop,
      ) => hop[1]);
    for (const method of ["", "-I", "-T"]) {
      assert.deepEqual(hops(inward(lab), method), [
        "198.51.100.1",
        "203.0.113.1",
        "192.0.2.1",
        "192.0.2.99",
        "192.0.2.99",
        HOST6.translated,
      ]);
      const [router6, gateway6, translator, gateway4, ...rest] = hops(outward(lab), method);
      assert.deepEqual([router6, gateway6, translator], [
        "2001:db8:6::1",
        "2001:db8:5::1",
        "2001:db8:64::c000:201",
      ]);
      assert.deepEqual([gateway4, ...rest], [
        "2001:db8:64::cb00:7101",
        "2001:db8:64::cb00:7102",
        HOST4.translated,
      ]);
    }
  },
);

testNeeding(
  ["root"],
  "an IPv4 path MTU of 900 does not stall TCP, whether or not the translator knows",
  async () => {
    await using lab = await routedLab({ mtu4: 900 });
    for (const flags of [[], ["--ipv4-mtu", "900"]]) {
      lab.host6.must("ip -6 route flush cache");
      const natkit = await startNatkit(lab.gateway, [...SIIT, ...flags]);
      await assertTransfers(outward(lab));
      assert.match(lab.host6.must(`ip -6 route get ${HOST4.translated}`), /mtu 1280/);
      assert.equal(lab.services()[0].counters.packetsSegmented > 0, flags.length > 0);
      await natkit.signal("SIGTERM").ends();
    }
  },
);

testNeeding(["root"], "a narrow IPv6 path is discovered with DF, and fragmented for without", async () => {
  await using lab = await routedLab({ mtu6: 1280 });
  await startNatkit(lab.gateway);
  await assertTransfers(inward(lab));
  assert.match(lab.host4.must(`ip route get ${HOST6.translated}`), /mtu 1260/);
  assert.equal(lab.services()[0].counters.fragmentsCreated, 0);

  lab.host4.must("ip route flush cache");
  lab.host4.sysctl({ "ipv4/ip_no_pmtu_disc": 1 });
  await assertTransfers(inward(lab));
  const { packetsSegmented, fragmentsCreated } = lab.services()[0].counters;
  assert.ok(packetsSegmented > 0 && fragmentsCreated > 5000, `${packetsSegmented} ${fragmentsCreated}`);
});

testNeeding(
  ["root", "iperf3", "ethtool"],
  "UDP merged under a flood arrives with good checksums",
  async () => {
    await using lab = await directLab({ offloads: false });
    await startNatkit(lab.gateway, [...SIIT, "--workers", "1", "--datapath", "userspace"]);
    const merged = () => lab.services()[0].counters.datagramsMerged;
    for (const way of bothWays(lab)) {
      // On a busy machine, either end may sit out the whole second.
      await eventually(async () => {
        const before = merged();
        return (await iperf(way, "-u -b 0 -l 64 -t 1")).sum_received.bytes > 0 && merged() > before;
      });
      assert.match(way.server.must("nstat -asz UdpInCsumErrors Udp6InCsumErrors"), /Errors +0 .*Errors +0 /s);
    }
    assert.equal(lab.services()[0].counters.dropWriteFailed, 0);
  },
);
