// Offloaded packets, which a test run cannot make. The hosts send them merged and with partial checksums. The
// gateway's own links have no offloads, so it must finish each segment, and the receiver checks every one.
import assert from "node:assert/strict";
import { PACKETS_BEFORE_OFFLOAD } from "../../lib/xlat/kernel/flows/offloader.ts";
import { statusOf } from "../lab/softwire.ts";
import { directLab, HOST4, HOST6 } from "../lab/topologies.ts";
import { assertTransfers, assertTransfersBy, inward, iperf, outward } from "../lab/traffic.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { exchange, WAYS } from "./ways.ts";

const NEEDS = ["root", "ethtool", "iperf3", "/usr/bin/python3"];
const SIZES = [1000, 1000, 1000, 200];

async function start(lab, mode, flags = "") {
  lab.gateway.must("ethtool -K lan6 tx off; ethtool -K lan4 tx off");
  return await WAYS[mode](lab, executable(), `--datapath kernel ${flags}`.trim());
}

function assertNoChecksumErrors({ host6, host4 }) {
  for (const host of [host6, host4]) {
    const errors = host.must("nstat -asz TcpInCsumErrors UdpInCsumErrors Udp6InCsumErrors IpExtInCsumErrors");
    assert.deepEqual(errors.match(/(?<=Errors +)\d+/g), ["0", "0", "0", "0"], errors);
  }
}

const CASES = [
  { mode: "NAT64", tun: "gateway", inUserspace: 1 + PACKETS_BEFORE_OFFLOAD },
  { mode: "MAP-E, CE and BR", tun: "br", inUserspace: 0, flags: "--encap-limit 4" },
];

for (const { mode, tun, inUserspace, flags } of CASES) {
  testNeeding(NEEDS, `offloaded packets keep their sizes and checksums: ${mode}`, async () => {
    await using lab = await directLab();
    const way = await start(lab, mode, flags);
    assert.deepEqual(await exchange(way, "bursts", 10), [SIZES, SIZES]);
    // The round trips, a burst each way, the echoes of the first, and the request for the second.
    const { counters } = statusOf(lab, tun);
    assert.deepEqual([counters.packets4to6, counters.packets6to4], [18, 15]);
    assert.ok(counters.packetsInKernel >= 18 + 15 - inUserspace, JSON.stringify(counters));
    assert.ok(counters.packetsOffloaded >= 4);

    for (const direction of ["-n 2M", "-n 2M -R"]) await iperf(way, direction);
    // How many segments TCP merges, and how many it has sent when iperf3 stops, depends on the machine's load.
    const after = statusOf(lab, tun).counters;
    assert.ok(after.packetsOffloaded > 100 && after.packetsInKernel > 100, JSON.stringify(after));
    assertNoChecksumErrors(lab);
  });
}

testNeeding(
  NEEDS,
  "offloaded segments over the MTU are refused, and a tunnel's inner ones cross",
  async () => {
    await using lab = await directLab();
    const { host6, host4 } = lab;
    await start(lab, "SIIT", "--ipv4-mtu 1300 --ipv6-mtu 1400");
    for (const [way, mtu] of [[inward(lab), 1380], [outward(lab), 1320]]) {
      // Otherwise the receiver would ask for smaller segments, from what it learnt as a sender.
      way.server.must("ip -4 route flush cache; ip -6 route flush cache");
      await assertTransfersBy("kernel", () => statusOf(lab, "gateway"), way);
      assert.match(way.client.must(`ip route get ${way.target}`), new RegExp(`mtu ${mtu}`));
    }

    // VXLAN's own checksum is complete, while the one inside it is offloaded.
    for (const [host, remote, inner] of [[host6, HOST4.translated, 6], [host4, HOST6.translated, 4]]) {
      host.must(`ip link add inner mtu 1100 type vxlan id 1 remote ${remote} dstport 4789 udpcsum
      ip address add 10.0.0.${inner}/24 dev inner; ip link set inner up`);
    }
    await assertTransfers({ client: host4, target: "10.0.0.6", server: host6, address: "10.0.0.6" }, 1 << 20);
    assertNoChecksumErrors(lab);
  },
);
