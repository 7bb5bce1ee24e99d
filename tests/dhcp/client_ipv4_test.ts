import assert from "node:assert/strict";
import { test } from "node:test";
import { option, readOption } from "../../lib/dhcp/wire/codec.ts";
import * as v4 from "../../lib/dhcp/wire/v4_options.ts";
import * as v6 from "../../lib/dhcp/wire/v6_options.ts";
import { formatIpv6, parseIpv6 } from "../../lib/ip/address.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { answerTo, answerV4, Bench, iaPd, MAP_T, PD } from "./client_fixture.ts";

const [DISCOVER, OFFER, REQUEST, ACK, NAK, RELEASE] = [1, 2, 3, 5, 6, 7];
const [ADDRESS, PORTS] = [0xc0000212, { offset: 0, psidLength: 6, psid: 13 }];
const CE_ADDRESS = "2001:db8:12:3400:0:c000:212:d";

const grants = (terms) => (query) =>
  query.v4Type === RELEASE ? [] : [answerV4(query, query.v4Type === DISCOVER ? OFFER : ACK, terms)];

/** A DHCPv6 server that offers leasing, and a DHCPv4 one. Both can be changed on the bench. */
function leasing(ipv4, { wishes = {}, options = [], servers = [] } = {}) {
  const bench = new Bench((message) => {
    const more = [iaPd(bench.prefixes), option(v6.DHCP4O6_SERVERS, servers), ...options];
    return message.v4 ? bench.ipv4?.(message) : [answerTo(message, more)];
  }, { wishes });
  return Object.assign(bench, { ipv4 });
}

const queries = (bench, type) => bench.sent.filter(({ v4Type }) => v4Type === type);
const times = (messages) => messages.map(({ at }) => Math.round(at));
const read = (query, ...codecs) => codecs.map((codec) => readOption(query.v4.options, codec));

test("a leased port set gives an lw4o6 softwire, with the options of RFC 7618 and RFC 8539", () => {
  const bench = leasing(grants(), { wishes: { psidLength: 6 } }).runTo(4);
  const [[discover], [request]] = [queries(bench, DISCOVER), queries(bench, REQUEST)];
  const [identifier, wanted, hint] = read(
    discover,
    v4.CLIENT_IDENTIFIER,
    v4.PARAMETER_REQUESTS,
    v4.PORT_PARAMS,
  );
  assert.deepEqual([identifier.toHex(), wanted.includes(159), hint], ["ff00000007000300", true, {
    ...PORTS,
    psid: 0,
  }]);
  assert.deepEqual([readOption(discover.options, v6.OPTION_REQUEST), formatIpv6(discover.to)], [
    [90, 137],
    "ff02::1:2",
  ]);
  assert.deepEqual(
    read(request, v4.SERVER_IDENTIFIER, v4.REQUESTED_ADDRESS, v4.PORT_PARAMS, v4.SOFTWIRE_SOURCE),
    [1, ADDRESS, PORTS, parseIpv6(CE_ADDRESS)],
  );
  const { type, ipv4, portRanges, ceAddress, br } = bench.report.softwire;
  assert.deepEqual(
    [type, ipv4, portRanges, ceAddress, br],
    ["lw4o6", "192.0.2.18", [[13312, 14335]], CE_ADDRESS, "2001:db8:ffff::1"],
  );
});

test("it prefers a whole address, or with a hint the nearest size", () => {
  const sizes = [{ ...PORTS, psidLength: 8 }, undefined, PORTS];
  for (const [psidLength, portCount] of [[undefined, 65536], [5, 1024], [9, 256]]) {
    const { report } = leasing(
      (query) => sizes.flatMap((ports, server) => grants({ ports, server })(query)),
      {
        wishes: { psidLength },
      },
    ).runTo(4);
    assert.equal(report.softwire.portCount, portCount);
  }
});

test("it renews at half the lease and rebinds at seven eighths, with its ports, and then starts again", () => {
  const bench = leasing(grants()).runTo(4);
  bench.ipv4 = undefined;
  assert.equal(bench.runTo(8001).report.softwire.psid, 13);
  const [, ...later] = queries(bench, REQUEST);
  const [renewals, rebinds] = [0x800000, 0].map((flags) =>
    later.filter(({ transactionId }) => transactionId === flags)
  );
  assert.deepEqual(times(renewals), [4002, 5502, 6252, 6627, 6815, 6909, 6969]);
  assert.deepEqual(times(rebinds), [7002, 7502, 7752, 7877, 7940, 8000]);
  for (const query of later) {
    const found = [
      query.v4.ciaddr,
      ...read(query, v4.SERVER_IDENTIFIER, v4.REQUESTED_ADDRESS, v4.PORT_PARAMS),
    ];
    assert.deepEqual(found, [ADDRESS, undefined, undefined, PORTS]);
  }
  assert.equal(bench.runTo(8200).report.softwire, null);
  const [, ...again] = queries(bench, DISCOVER);
  assert.deepEqual(times(again), [8002, 8006, 8014, 8030, 8062, 8126, 8190]);
  assert.deepEqual(read(again[0], v4.REQUESTED_ADDRESS, v4.PORT_PARAMS), [ADDRESS, PORTS]);
});

test("the server's T1 is kept to, a DHCPNAK ends the lease, and a release names the ports", () => {
  const servers = ["2001:db8::1", "2001:db8::2"].map(parseIpv6);
  const terms = { more: [option(v4.RENEWAL_TIME, 100)] };
  const bench = leasing(grants(terms), { servers }).runTo(4);
  bench.ipv4 = (query) => query.v4Type === REQUEST ? [answerV4(query, NAK)] : [];
  assert.deepEqual([bench.runTo(101).report.softwire.psid, bench.runTo(103).report.softwire], [13, null]);
  bench.ipv4 = grants();
  bench.deliver(bench.runTo(120).client.release(bench.now));
  assert.deepEqual(
    queries(bench, RELEASE).map((query) => [query.to, query.v4.ciaddr, ...read(query, v4.PORT_PARAMS)]),
    servers.map((server) => [server, ADDRESS, PORTS]),
  );
});

test("a new prefix starts again with a DHCPDISCOVER, and the server's hint picks the tunnel's prefix", () => {
  const bench = leasing(grants()).runTo(4);
  bench.prefixes = { [PD]: [0, 0], "2001:db8:77:8800::/56": [3000, 4000] };
  bench.ipv4 = grants({ beside: [option(v6.S46_BIND_PREFIX, parseIpv6Prefix("2001:db8:77:8805::/64"))] });
  const { ceAddress } = bench.runTo(1004).report.softwire;
  assert.deepEqual([ceAddress, times(queries(bench, DISCOVER))], ["2001:db8:77:8805:0:c000:212:d", [
    2,
    1002,
  ]]);
  assert.deepEqual(read(queries(bench, REQUEST).at(-1), v4.SOFTWIRE_SOURCE), [parseIpv6(ceAddress)]);
});

test("an acknowledgement without the ports, with faulty ones, or for another tunnel address is not taken", () => {
  for (
    const terms of [
      { ports: undefined },
      { ports: undefined, more: [{ code: 159, body: Uint8Array.of(0, 6, 0, 13) }] },
      { more: [option(v4.SOFTWIRE_SOURCE, 1n << 125n)] },
      { address: 0x7f000001 },
    ]
  ) {
    const bench = leasing((query) => grants(query.v4Type === REQUEST ? terms : {})(query)).runTo(65);
    assert.deepEqual([bench.report.softwire, bench.report.ipv4Lease], [null, null]);
    assert.deepEqual(times(queries(bench, DISCOVER)), [2, 62]);
  }
});

test("it leases only if that ranks first, and uses the next mechanism while no lease comes", () => {
  const unranked = leasing(grants(), { options: [MAP_T] }).runTo(30);
  assert.deepEqual([unranked.report.softwire.type, unranked.ofType(20)], ["map-t", []]);
  const bench = leasing(undefined, { options: [MAP_T, option(v6.S46_PRIORITY, [88, 95])] });
  assert.deepEqual([bench.runTo(10).report.softwire, bench.runTo(13).report.softwire.type], [null, "map-t"]);
  bench.ipv4 = grants();
  assert.equal(bench.runTo(20).report.softwire.type, "lw4o6");
  bench.client.wishes = { ...bench.client.wishes, type: "map-t" };
  assert.deepEqual([bench.runTo(21).report.softwire.type, queries(bench, RELEASE).length], ["map-t", 1]);
});

test("asking for information only, a CE leases and a mere look does not", () => {
  for (const alwaysLeases of [true, false]) {
    const bench = new Bench(
      (message) => message.v4 ? grants()(message) : [answerTo(message, [option(v6.DHCP4O6_SERVERS, [])])],
      { asksForPrefix: false, wishes: { alwaysLeases, prefix: parseIpv6Prefix(PD) } },
    ).runTo(4);
    assert.equal(bench.ofType(20).length, alwaysLeases ? 2 : 0);
    assert.match(
      bench.report.softwire?.ceAddress ?? bench.report.reason,
      alwaysLeases ? /:d$/ : /takes no lease/,
    );
  }
});

test("after a change of link it asks four times, and keeps its lease if nobody answers", () => {
  const bench = Object.assign(leasing(grants()).runTo(100), { ipv4: undefined });
  bench.client.refresh(bench.now);
  assert.equal(bench.runTo(900).report.softwire.psid, 13);
  assert.deepEqual(times(queries(bench, REQUEST)), [2, 100, 104, 112, 128]);
});

test("a new source address starts with a DHCPDISCOVER, and the lease serves until another comes or it ends", () => {
  const offersOnly = (query) => query.v4Type === DISCOVER ? grants()(query) : [];
  const bench = Object.assign(leasing(grants()).runTo(100), { ipv4: offersOnly });
  bench.client.ipv4.rediscover(bench.now);
  bench.client.refresh(bench.now);
  assert.equal(bench.runTo(170).report.softwire.psid, 13);
  const [, ...again] = queries(bench, DISCOVER);
  assert.deepEqual(times(again), [100, 161]);
  assert.deepEqual(read(again[0], v4.REQUESTED_ADDRESS, v4.PORT_PARAMS), [ADDRESS, PORTS]);
  bench.ipv4 = grants({ seconds: 1000 });
  bench.runTo(180);
  assert.deepEqual([bench.client.ipv4.state, bench.counts.dhcpLeasesLost], ["bound", undefined]);
  bench.ipv4 = undefined;
  bench.client.ipv4.rediscover(bench.now);
  assert.deepEqual([bench.runTo(1170).report.softwire.psid, bench.runTo(1180).report.softwire], [13, null]);
});

test("a DHCPREQUEST repeats the seconds of its DHCPDISCOVER, and goes to a server that names a BR", () => {
  const bench = leasing(undefined).runTo(4);
  bench.ipv4 = (query) => {
    const whole = answerV4(query, OFFER, { ports: undefined, server: 2 });
    return query.v4Type === DISCOVER
      ? [{ ...whole, options: whole.options.slice(0, 1) }, answerV4(query, OFFER)]
      : [];
  };
  const requests = queries(bench.runTo(20), REQUEST);
  assert.deepEqual(
    requests.map((query) => [query.v4.seconds, ...read(query, v4.SERVER_IDENTIFIER)]),
    Array(3).fill([4, 1]),
  );
});

test("it asks the listed servers and DHCP's own groups, each once", () => {
  const servers = ["2001:db8::1", "ff02::1", "::", "ff02::1:2", "2001:db8::1"].map(parseIpv6);
  const asked = queries(leasing(undefined, { servers }).runTo(4), DISCOVER).map(({ to }) => formatIpv6(to));
  assert.deepEqual(asked, ["2001:db8::1", "ff02::1:2"]);
});
