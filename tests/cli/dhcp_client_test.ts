import assert from "node:assert/strict";
import { test } from "node:test";
import { onCustomer, startDhcpServer } from "../lab/dhcp.ts";
import { Lab } from "../lab/lab.ts";
import { eventually } from "../support/child.ts";
import { NATKIT, natkit } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

test("xlat ce --uplink refuses what DHCP would contradict, and --check shows only what was given", () => {
  for (
    const [words, error] of [
      ["", /--type is missing.*--uplink/s],
      ["--uplink wan --br 2001:db8::1", /a CE with --uplink has no br/],
      ["--uplink wan --type nat44", /DHCP does not provision nat44/],
      ["--uplink wan --read -", /a capture has no DHCP server/],
      ["--uplink wan --duid 0102", /--duid: "0102" is not a DUID/],
      ["--type lw4o6 --no-release", /a CE without --uplink has no no-release/],
    ]
  ) {
    const { status, stderr } = natkit(`xlat ce --check ${words}`.trim().split(" "));
    assert.equal(status, 2, words);
    assert.match(stderr, error);
  }
  const shown = JSON.parse(natkit("xlat ce --uplink wan --psid-length 6 --check --json".split(" ")).stdout);
  assert.deepEqual(
    ["uplink", "psid-length", "type", "ipv6-addr", "ipv6-mtu"].map((key) => shown[key]),
    ["wan", 6, undefined, undefined, undefined],
  );
});

testNeeding(
  ["root"],
  "dhcp client --keep prints its leases, survives a link that goes, and releases",
  async () => {
    await using lab = new Lab();
    const [server, host] = [lab.host("server"), lab.host("host")];
    lab.link([server, "access", "2001:db8:a::1/64"], [host, "wan", "2001:db8:a::2/64"]);
    lab.link([server, "unserved", "2001:db8:b::1/64"], [host, "quiet", "2001:db8:b::2/64"]);
    const unanswered = onCustomer(host, "dhcp client quiet --timeout 1");
    const misnamed = onCustomer(host, "dhcp client absent");
    const pools = "--prefix-pool 2001:db8:12::/48,length=56 --shared-pool 192.0.2.1,psid-length=4 " +
      "--shared-pool 192.0.2.2,psid-length=8";
    await startDhcpServer(server, ["access"], `${pools} --type lw4o6 --br 2001:db8:ffff::1`);

    const client = await onCustomer(host, "dhcp client wan --keep --json --psid-length 8", NATKIT).prints(
      /}\n/,
    );
    const { softwire, ipv4Lease } = JSON.parse(client.stdout);
    assert.deepEqual(
      [softwire.ipv4, softwire.portRanges, softwire.ceAddress, softwire.br, ipv4Lease.psid],
      ["192.0.2.2", [[1024, 1279]], "2001:db8:12::c000:202:4", "2001:db8:ffff::1", 4],
    );
    host.must("ip link set wan down; ip link set wan up");
    await client.prints(/confirming.*prefix bound, IPv4 lease bound/s);
    assert.equal(await client.signal("SIGTERM").ends(), 0);
    assert.equal(client.stdout.split("\n").length, 2, client.stdout);
    await eventually(() => lab.services()[0].leaseCount === 0, () => JSON.stringify(lab.services()));

    assert.deepEqual([await unanswered.ends(), await misnamed.ends()], [1, 2]);
    assert.match(unanswered.stderr, /no answer on quiet/);
    assert.match(misnamed.stderr, /there is no interface "absent"/);
  },
);
