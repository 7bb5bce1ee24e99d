// `dhcp server` and `dhcp client --keep`, each as its example unit runs it. The client must keep its two leases.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  CLIENT_ADDRESS,
  CLIENT_FLOOD,
  leasesOf,
  SERVER_ADDRESS,
  SERVER_FLOOD,
  serverLab,
  startLoad,
  startServer,
  startStream,
} from "../dhcp/server/lab.ts";
import { statusOf } from "../lab/softwire.ts";
import { eventually } from "../support/child.ts";
import { testNeeding } from "../support/needs.ts";
import { asUnit, FAULT_NEEDS, stateDisk, wallClock, withoutDescriptors } from "./support.ts";

const FLAGS = "--prefix-pool 2001:db8:100::/40,length=56 --route-prefixes --preference 255 --max-offers 50 " +
  "--type lw4o6 --br 2001:db8:ffff::1 --shared-pool 192.0.2.0/24,psid-length=6";
const MONTH = 30 * 86_400;

testNeeding([...FAULT_NEEDS, "python3"], "a DHCP server and its client live through faults", async () => {
  await using lab = await serverLab();
  const { access, provider } = lab;
  const [disk, clock] = [stateDisk(lab), wallClock(lab)];
  const [asServer, asClient] = ["server", "client"].map((role) =>
    asUnit(lab, `natkit-dhcp-${role}.service`, clock.env)
  );
  // With --pd, a client that is answered late does not make do with the link's prefix meanwhile.
  const startClient = () =>
    access.start([...asClient, ..."dhcp client uplink --keep --json --pd 2001:db8:100::/56".split(" ")]);
  let server = await startServer(lab, FLAGS, asServer);
  let client = await startClient().prints(/"reason":null/);
  const { ceAddress } = JSON.parse(client.stdout.split("\n")[0]).softwire;
  const status = () => statusOf(lab, "access0");
  const route = () => provider.must("ip -6 route show metric 547");
  const restartServer = async (meanwhile = () => {}) => {
    await server.signal("SIGKILL").ends();
    await meanwhile();
    server = await startServer(lab, FLAGS, asServer);
  };

  /** Has the client ask again, until it says that it was answered. It must never have lost its softwire. */
  async function renews() {
    const from = client.stderr.length;
    let askedAt = -Infinity;
    await eventually(() => {
      if (/IPv4 lease rebinding.*prefix bound, IPv4 lease bound/s.test(client.stderr.slice(from))) {
        return true;
      }
      if (performance.now() - askedAt < 3000) return false;
      askedAt = performance.now();
      client.signal("SIGHUP");
    }, () => client.stderr + server.stderr);
    for (const line of client.stdout.split("\n").slice(0, -1)) {
      assert.equal(JSON.parse(line).softwire?.ceAddress, ceAddress, line);
    }
  }

  // A link that comes back, and a client whose link-local address changes.
  provider.must("ip link set access0 down; ip link set access0 up");
  provider.must(`ip address add ${SERVER_ADDRESS}/64 dev access0`);
  await eventually(route);
  await renews();
  const old = /via (\S+)/.exec(route())[1];
  const sinceMove = client.mark();
  access.must(`ip address add fe80::77/64 dev uplink; ip address del ${old}/64 dev uplink`);
  await eventually(() => route().includes("via fe80::77 "));
  await sinceMove.prints(/IPv4 lease discovering.*IPv4 lease bound/s);

  const floods = [
    startStream(access, [SERVER_ADDRESS, 547], 1000, 60, SERVER_FLOOD),
    startStream(provider, [CLIENT_ADDRESS, 546], 5000, 60, CLIENT_FLOOD),
  ];
  await eventually(() => status().offers === 100 && status().counters.offersNotHeld > 0);
  await renews();
  assert.ok(status().offers <= 100 && floods.every(({ status }) => status === undefined));
  for (const flood of floods) await flood.signal("SIGKILL").ends();

  {
    using _server = withoutDescriptors(server.pid);
    using _client = withoutDescriptors(client.pid);
    await renews();
  }

  for (const seconds of [MONTH, -MONTH]) {
    await clock.jump(seconds, server);
    await renews();
    assert.equal(status().counters.leasesExpired, 0);
  }
  await clock.jump(0, server);

  disk.fill();
  const load = startLoad(lab, "prefix", 0, 200);
  await server.prints(/answering nobody until/);
  disk.free();
  assert.equal(await load.ends(), 0, load.stderr);
  assert.equal(leasesOf(lab).length, 202);

  // On a read-only disk a server could promise nothing, but a client has all it needs.
  await client.signal("SIGKILL").ends();
  await restartServer(async () => {
    disk.readOnly();
    await assert.rejects(startServer(lab, FLAGS, asServer), /ended with 1.*dhcp-server\.sqlite.*read-only/is);
    client = await startClient().prints(/waiting: no DHCPv6 server has answered/);
    disk.writable();
  });
  await client.prints(/"reason":null/);
  await renews();
  assert.deepEqual([status().leaseCount, status().counters.leasesGranted], [202, 0]);

  // A server that has lost its leases gives a client those that it still has.
  let damaged;
  await restartServer(() => damaged = disk.damage("dhcp-server.sqlite"));
  assert.match(server.stderr, /keeping .*dhcp-server\.sqlite\.unread/);
  assert.deepEqual(readFileSync(join(disk.path, "dhcp-server.sqlite.unread")), damaged);
  await renews();
  assert.equal(status().leaseCount, 2);

  assert.equal(await client.signal("SIGTERM").ends(), 0);
  await eventually(() => status().leaseCount === 0 && route() === "");
  damaged = disk.damage("dhcp-client.json");
  client = await startClient().prints(/cannot read the DUID in .*: it is damaged/);
  assert.deepEqual([await client.ends(), readFileSync(join(disk.path, "dhcp-client.json"))], [1, damaged]);
});
