import assert from "node:assert/strict";
import { buildLab, PREFIX, startNatkit, startTayga } from "../lab/topologies.ts";
import { assertPings, assertTransfers, iperf, sendUdp } from "../lab/traffic.ts";
import { testNeeding } from "../support/needs.ts";

const [WEST, EAST] = ["192.0.2.10", "198.51.100.2"];
const [WEST_IN_IPV6, EAST_IN_IPV6] = ["2001:db8:64::192.0.2.0/120", "2001:db8:64::198.51.100.0/120"];

testNeeding(
  ["root", "tayga", "ping", "iperf3", "traceroute"],
  "IPv4 crosses IPv6 between natkit and TAYGA",
  async () => {
    await using lab = await buildLab((lab) => {
      const [west, near, far, east] = ["west", "near", "far", "east"].map((name) => lab.host(name));
      lab.link([west, "eth0", `${WEST}/24`], [near, "lan", "192.0.2.1/24"]);
      lab.link([near, "wan", "2001:db8:5::1/64"], [far, "wan", "2001:db8:5::2/64"]);
      lab.link([east, "eth0", `${EAST}/24`], [far, "lan", "198.51.100.1/24"]);
      west.must("ip route add default via 192.0.2.1");
      east.must("ip route add default via 198.51.100.1");
      near.must(`ip route add ${EAST_IN_IPV6} via 2001:db8:5::2`);
      far.must(`ip route add ${WEST_IN_IPV6} via 2001:db8:5::1`);
      return { west, near, far, east };
    });
    await startNatkit(lab.near, [
      "xlat",
      "siit",
      "--prefix",
      PREFIX,
      "--route",
      "198.51.100.0/24",
      "--ipv4-addr",
      "192.0.2.254",
    ]);
    await startTayga(lab.far, [`prefix ${PREFIX}`, "ipv4-addr 198.51.100.254"], [
      PREFIX,
      "192.0.2.0/24",
      "198.51.100.254",
    ]);

    const eastward = { client: lab.west, target: EAST, server: lab.east, address: EAST };
    const westward = { client: lab.east, target: WEST, server: lab.west, address: WEST };
    for (const way of [eastward, westward]) {
      assertPings(way);
      await assertTransfers(way);
      assert.ok((await iperf(way, "-n 4M")).sum_received.bytes > 0);
      assert.deepEqual(await sendUdp(way, { bytes: 5000, noDf: true }), [5000]);
    }
    // Only this way round: TAYGA 0.9.2 drops the errors of the IPv6 routers between the two.
    const trace = lab.west.must(`traceroute -n -q 1 -N 1 -m 9 ${EAST}`);
    assert.ok(!trace.includes("*") && trace.includes(` 7  ${EAST} `), trace);
  },
);
