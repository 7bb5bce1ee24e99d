import assert from "node:assert/strict";
import { directLab, HOST4, HOST6, SIIT, startNatkit } from "../lab/topologies.ts";
import { assertPings, assertTransfers, bothWays, inward, sendUdp } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const VALIDATE = ["ip", "tcp", "udp"].flatMap((protocol) => ["-o", `${protocol}.check_checksum:TRUE`]);
// `tcp.checksum.ffff` is left out: Linux, finishing a TCP checksum in software, writes that for 0.
const CHECKSUMS = ["ip", "tcp", "udp", "icmp", "icmpv6"].map((protocol) => `${protocol}.checksum.status`);
const [BAD, GOOD] = ["0", "1"];
/** The size of the pings that mark the start and the end of a capture. */
const [FIRST, LAST] = [301, 302];

for (const offloads of [true, false]) {
  const name = `tshark finds every checksum good, with the senders' offloads ${offloads ? "on" : "off"}`;
  testNeeding(["root", "tshark", "ping", "ethtool", "traceroute"], name, async () => {
    await using lab = await directLab({ offloads });
    // The gateway must finish checksums in software, or the wire would never show them.
    for (const device of ["lan4", "lan6"]) lab.gateway.must(`ethtool -K ${device} tx off`);
    await startNatkit(lab.gateway, SIIT, [executable()]);
    const captures = [lab.host4, lab.host6].map((host, index) => {
      const file = lab.files.file(`${index}.pcapng`);
      return {
        file,
        tshark: host.start(["dumpcap", "-q", "-B", "32", "-i", "eth0", "-f", "inbound", "-w", file]),
      };
    });
    const mark = (size) =>
      eventually(() => {
        assertPings(inward(lab), `-s ${size}`);
        const isMarked = ({ file }) =>
          run(["tshark", "-r", file, "-Y", `ip.len == ${size + 28} || ipv6.plen == ${size + 8}`]).stdout;
        return captures.every(isMarked);
      });

    await mark(FIRST);
    for (const way of bothWays(lab)) {
      await assertTransfers(way, 1 << 20);
      await sendUdp(way, { bytes: 5001 });
      await sendUdp(way, { bytes: 3001, segment: 1400 });
      way.client.must(`traceroute -n -q 1 -N 1 -I ${way.target}`);
    }
    await sendUdp(inward(lab), { bytes: 101, noChecksum: true });
    await sendUdp(inward(lab), { bytes: 3000, segment: 1472, noDf: true });
    await mark(LAST);

    for (const [index, { file, tshark }] of captures.entries()) {
      await tshark.signal("SIGINT").ends();
      const fields = [...CHECKSUMS, "frame.len"].flatMap((field) => ["-e", field]);
      const filter = index === 0 ? `ip.dst == ${HOST4.own}` : `ipv6.dst == ${HOST6.own}`;
      const rows = mustRun([
        "tshark",
        "-r",
        file,
        ...VALIDATE,
        "-Y",
        `(${filter}) && !tcp.checksum.ffff`,
        "-T",
        "fields",
        ...fields,
      ])
        .trimEnd().split("\n")
        .map((line) => line.split("\t"));
      const statuses = (column) => rows.flatMap((row) => row[column].split(","));
      assert.deepEqual(CHECKSUMS.filter((_, column) => statuses(column).includes(BAD)), []);
      assert.deepEqual(
        CHECKSUMS.filter((_, column) => statuses(column).includes(GOOD)).map((field) => field.split(".")[0]),
        index === 0 ? ["ip", "tcp", "udp", "icmp"] : ["tcp", "udp", "icmpv6"],
      );
      assert.ok(rows.length > 700 && rows.every((row) => Number(row.at(-1)) <= 1514));
    }
  });
}
