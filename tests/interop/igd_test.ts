import assert from "node:assert/strict";
import {
  CARRIER,
  carrierLab,
  HOME,
  HOME_WAN,
  HOST,
  isReachable,
  NEIGHBOUR,
  output,
  PUBLIC,
  startIgd,
  STRANGER,
  upnpc,
} from "../igd/lab.ts";
import { natpmpc, startMiniupnpd } from "../lab/pcp.ts";
import { startNatkit } from "../lab/topologies.ts";
import { rowsOf } from "../lab/watch.ts";
import { eventually } from "../support/child.ts";
import { NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const SERVERS = {
  natkit: ({ carrier, hasNat }) =>
    startNatkit(carrier, [
      ..."pcp server --internal lan --external wan".split(" "),
      ...hasNat ? [] : ["--third-party", HOME_WAN],
    ]),
  miniupnpd: ({ carrier, hasNat }) =>
    startMiniupnpd(carrier, { pcp_allow_thirdparty: hasNat ? "no" : "yes" }),
};

/** Leaves TCP port 8001 mapped. */
async function addsListsDeletesAndExpires(lab, igd) {
  const reach = () => Promise.all([isReachable(lab, "tcp", 8001), isReachable(lab, "udp", 8002)]);
  const discover = () => output(lab.inside, "upnpc -s");
  let discovery = discover();
  assert.deepEqual(await reach(), [false, false]);
  assert.match(
    await upnpc(lab, "-e 'a & <b>c</b>' -a @ 7001 8001 TCP"),
    /external 11.0.0.1:8001 TCP is redirected/,
  );
  assert.match(await upnpc(lab, "-n @ 7002 8002 UDP 600"), /external 11.0.0.1:8002 UDP is redirected/);
  assert.deepEqual(await reach(), [true, true]);
  const listing = await upnpc(lab, "-l");
  assert.match(
    listing,
    /0 TCP +8001->192.168.1.10:7001 +'a &amp; &lt;b&gt;c&lt;\/b&gt;' '' 604\d+\n 1 UDP +8002->192.168.1.10:7002 /,
  );
  assert.match(await upnpc(lab, "-L"), /TCP +8001->192.168.1.10:7001 .*UDP +8002->192.168.1.10:7002 /s);
  assert.match(await upnpc(lab, `-a ${NEIGHBOUR} 7003 8003 TCP`), /failed with code 606/);
  await natpmpc(lab.home, `-g ${CARRIER} -a 8009 8009 tcp 600`);
  assert.match(await upnpc(lab, "-a @ 7003 8009 TCP"), /failed with code 718/);

  assert.match(await upnpc(lab, "-d 8001 TCP"), /returned : 0/);
  assert.deepEqual(await reach(), [false, true]);
  await upnpc(lab, "-a @ 7002 8002 UDP 1");
  await igd.prints(/expired: udp 8002/);
  assert.deepEqual(await reach(), [false, false]);
  await upnpc(lab, "-e game -a @ 7001 8001 TCP");
  assert.deepEqual(await reach(), [true, false]);
  // upnpc waits only two seconds for an answer to its search.
  await eventually(async () => {
    if (!/No IGD UPnP Device found/.test(await discovery)) return true;
    discovery = discover();
  }, () => "upnpc to find the IGD");
  assert.match(
    await discovery,
    /Found valid IGD : http:\/\/192.168.1.1:5000.*Status : Connected.*Bytes: +Sent: +[1-9]/s,
  );
}

async function survivesSigkill(lab, igd) {
  await igd.signal("SIGKILL").ends();
  const again = await startIgd(lab);
  await again.prints(/tcp 8001 to 192.168.1.10:7001 is carried at 11.0.0.1:8001/);
  assert.ok(await isReachable(lab, "tcp", 8001));
  assert.match(await upnpc(lab, "-N 8000 8010 TCP"), /returned : 0/);
  assert.ok(!await isReachable(lab, "tcp", 8001));
}

async function admitsOnlyTheRemoteHost(lab) {
  await upnpc(lab, `-a @ 49152 8004 TCP 0 ${STRANGER}`);
  const fetch = (flags) => output(lab.outside, `curl -sSI --noproxy '*' ${flags} http://${PUBLIC}:8004/`);
  const [named, other] = await Promise.all([fetch(`-m 20 --interface ${STRANGER}`), fetch("-m 0.5")]);
  assert.match(named, /200 OK/);
  assert.match(other, /\(28\)/);
}

async function sendsEventsAndServesOnlyTheInside(lab, igd) {
  const curl = (host, args) => output(host, `curl -sSi -m 20 --noproxy '*' ${args}`);
  const subscribe = `-X SUBSCRIBE -H 'NT: upnp:event' -H 'CALLBACK: <http://${HOST}:49152/e>'`;
  assert.match(
    await curl(lab.inside, `${subscribe} http://${HOME}:5000/igd2/WANIPConnection/events`),
    /SID: uuid:/,
  );
  await lab.peer.prints(/NOTIFY \/e .*<ExternalIPAddress>11.0.0.1<.*<PortMappingNumberOfEntries>1</s);
  for (const address of [HOME, HOME_WAN]) {
    assert.match(await curl(lab.carrier, `http://${address}:5000/rootDesc.xml`), /^curl: \(7\)/);
  }
  const search = `exec 3<>/dev/udp/${HOME}/1900; cat <<<"$0" >&3; head -c 12 <&3`;
  const request = 'M-SEARCH * HTTP/1.1\r\nMAN: "ssdp:discover"\r\nST: upnp:rootdevice\r\n\r\n';
  const ask = (host) => output(host, ["env", "LC_ALL=C", "timeout", "20", "bash", "-c", search, request]);
  assert.equal(await ask(lab.inside), "HTTP/1.1 200");
  assert.match(await ask(lab.carrier), /Connection refused/);

  const status = lab.services().find(({ kind }) => kind === "igd");
  assert.deepEqual([status.subscriptions, status.externalAddress], [1, PUBLIC]);
  const rows = await rowsOf(lab, "mappings", { filter: "upnp game" }, status.name);
  assert.deepEqual(rows.map((row) => [row.internal, row.external]), [["192.168.1.10:7001", "11.0.0.1:8001"]]);
  assert.equal(await igd.signal("SIGTERM").ends(), 0);
  await lab.peer.prints(/ssdp:alive.*ssdp:byebye/s);
}

async function followsItsAddressesAndReloads(lab, igd) {
  await upnpc(lab, "-d 8001 TCP");
  lab.home.must(
    `ip address flush dev wan; ip address add 100.64.0.9/24 dev wan; ip route add default via ${CARRIER}
    ip address flush dev lan; ip address add 192.168.1.2/24 dev lan`,
  );
  await igd.prints(/lan has changed: UPnP IGD:2 at http:\/\/192.168.1.2:5000/);
  lab.inside.must("ip route replace default via 192.168.1.2");
  assert.match(await upnpc(lab, "-a @ 7003 8003 TCP", "192.168.1.2"), /is redirected/);
  assert.ok(await isReachable(lab, "tcp", 8003));

  lab.files.file("igd.toml", "max-mappings-per-host = 1\n");
  await igd.signal("SIGHUP").prints(/reloaded/);
  assert.match(await upnpc(lab, "-a @ 7002 8002 TCP", "192.168.1.2"), /failed with code 728/);
  lab.files.file("igd.toml", "http-port = 5001\n");
  await igd.signal("SIGHUP").prints(/http-port cannot change/);
  assert.equal(await igd.signal("SIGTERM").ends(), 0);
  assert.doesNotMatch(lab.home.must("nft list tables"), /natkit/);
}

async function endsWithTheDhcpLease(lab, igd) {
  lab.files.file("leases", "");
  await igd.prints(/expired: tcp 8001/);
  assert.ok(!await isReachable(lab, "tcp", 8001));
}

async function explainsWhatStopsIt(lab) {
  const start = (flags) =>
    output(lab.home, [...NATKIT, ..."pcp igd --server 100.64.0.1".split(" "), ...flags]);
  assert.match(
    await start(["--internal", "br9"]),
    /--internal: there is no interface "br9"\nName one of: lo, lan, wan/,
  );
}

const CASES = [
  ["natkit", false, async (lab, igd) => {
    await admitsOnlyTheRemoteHost(lab);
    await endsWithTheDhcpLease(lab, igd);
    await upnpc(lab, "-a @ 7001 8001 TCP");
    await survivesSigkill(lab, igd);
    await explainsWhatStopsIt(lab);
  }],
  ["natkit", true, followsItsAddressesAndReloads],
  ["miniupnpd", false, sendsEventsAndServesOnlyTheInside],
  ["miniupnpd", true, async (lab, igd) => {
    await admitsOnlyTheRemoteHost(lab);
    await survivesSigkill(lab, igd);
  }],
];

testNeeding(
  ["root", "nft", "upnpc", "natpmpc", "miniupnpd", "curl", "bash"],
  "upnpc's mappings carry traffic through natkit's PCP server and miniupnpd, with and without a NAT at home",
  async () => {
    // Side by side, since each waits for discovery and for a lease.
    const outcomes = await Promise.allSettled(CASES.map(async ([server, hasNat, goOn]) => {
      await using lab = await carrierLab(hasNat);
      const leases = lab.files.file("leases", `0 52:54:00:00:00:0a ${HOST} * *\n`);
      const [igd] = await Promise.all([
        startIgd(lab, "--dhcp-leases", leases, "-c", lab.files.file("igd.toml", "")),
        SERVERS[server](lab),
      ]);
      try {
        await addsListsDeletesAndExpires(lab, igd);
        await goOn(lab, igd);
      } catch (error) {
        throw new Error(`${server}, NAT ${hasNat}: ${error.stack}\n${igd.stderr}`);
      }
    }));
    for (const { reason } of outcomes) assert.ifError(reason);
  },
);
