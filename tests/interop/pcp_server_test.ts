import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { REMOVE_FILTERS } from "../../lib/pcp/wire/options.ts";
import { FAR, GATEWAY4, nat64Lab, POOL } from "../lab/nat64.ts";
import { ceLab, GATEWAY, gatewayLab, INSIDE, natpmpc, OUTSIDE, statusOf } from "../lab/pcp.ts";
import { CUSTOMERS, SHARED, startXlat, TYPES } from "../lab/softwire.ts";
import { HOST4, HOST6, startNatkit } from "../lab/topologies.ts";
import { assertTransfers, peer } from "../lab/traffic.ts";
import { rowsOf } from "../lab/watch.ts";
import { filter, PREFER_FAILURE, read, request, TCP, thirdParty } from "../pcp/server_fixture.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT, ROOT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { Sockets, Way } from "./pcp_server_support.ts";

const NEEDS = ["root", "nft", "python3"];

/** What must hold of every back end. */
async function assertMappingsWork(way) {
  const remote = way.seenInside.includes(":") ? `[${way.seenInside}]` : way.seenInside;
  await Promise.all([
    async () => {
      const mapping = await way.map({ port: 2000, suggest: 6000 });
      await way.enters(mapping);
      assert.deepEqual([await way.leaves(mapping), await way.leaves(mapping, 4001)], [
        mapping.door,
        mapping.door,
      ]);
      await way.map({ port: 2000, lifetime: 0 });
      assert.equal(await way.passes(mapping), false);
    },
    async () => {
      const mapping = await way.map({ port: 2001, lifetime: 600 });
      await way.enters(mapping);
      await way.leaves(mapping);
      await way.map({ port: 2001, lifetime: 1 });
      await eventually(async () => !await way.passes(mapping));
    },
    async () => {
      const only = (port) => filter(`${way.seenInside}`, port);
      const mapping = await way.map({ port: 2002, options: [only(4010)] });
      await way.enters(mapping, 4010);
      assert.equal(await way.passes(mapping, 4011), false);
      await way.map({ port: 2002, options: [REMOVE_FILTERS, only(4011)] });
      await way.enters(mapping, 4011);
      assert.equal(await way.passes(mapping, 4010), false);
      await way.map({ port: 2002, options: [only(0)] });
      await way.enters(mapping, 4012);
    },
    async () => {
      const mapping = await way.map({ port: 2003, remote: `${remote}:4020` });
      await way.enters(mapping, 4020);
      assert.equal(await way.passes(mapping, 4021), false);
      const seen = await way.leaves({ port: 2004 }, 4022);
      assert.deepEqual((await way.map({ port: 2004, remote: `${remote}:4022` })).door, seen);
    },
    async () => {
      const { door: [address, first], portSet } = await way.map({ port: 2010, count: 3, suggest: 6010 });
      assert.deepEqual(portSet, [2010, 3]);
      await way.inside.listen(2012);
      await way.enters({ port: 2012, door: [address, first + 2] });
    },
  ].map((check) => check()));
}

async function assertDeleteEndsConnection({ inside, outside }, client) {
  const { externalPort } = client("map tcp 8081");
  const sink = await inside.start(peer("tcpPrinter", { address: INSIDE.ipv4, port: 8081 })).prints(
    /listening/,
  );
  const source = outside.start(peer("tcpCaller", { address: GATEWAY.wan, port: externalPort }));
  await sink.prints(/greeting 1/);
  client("unmap tcp 8081");
  await source.signal("SIGHUP").prints(/ECONNRESET/);
  assert.doesNotMatch(sink.stdout, /greeting 2/);
}

const SERVER = ["pcp", "server", "--internal", "lan", "--external", "wan", "--min-lifetime", "1"];

testNeeding(NEEDS, "a restart that takes a mapping's port away ends its flows", async () => {
  await using lab = await gatewayLab();
  const first = await startNatkit(lab.gateway, [...SERVER, "--ports", "1024-7000"]);
  const [inside, outside] = [new Sockets(lab.inside, INSIDE.ipv4), new Sockets(lab.outside, OUTSIDE.ipv4)];
  const way = await Way.open(inside, outside, GATEWAY.lan);
  const mapping = await way.map({ port: 2000, suggest: 7000, options: [PREFER_FAILURE] });
  await way.enters(mapping);
  await first.signal("SIGKILL").ends();
  await startNatkit(lab.gateway, [...SERVER, "--ports", "1024-6999"]);
  assert.equal(await way.passes(mapping), false);
});

testNeeding(
  [...NEEDS, "natpmpc"],
  "pcp server carries what it grants, through the documented firewall",
  async () => {
    await using lab = await gatewayLab();
    const { inside, gateway, outside } = lab;
    const [firewall] = /(?<=```nft\n).*?(?=```)/s.exec(
      readFileSync(join(ROOT, "docs/pcp-server.md"), "utf8"),
    );
    gateway.must(["nft", "-f", lab.files.file("firewall.nft", firewall.replace(/\b([lw]an)0\b/g, "$1"))]);
    const [in4, in6] = [INSIDE.ipv4, INSIDE.ipv6].map((address) => new Sockets(inside, address));
    const [out4, out6] = [OUTSIDE.ipv4, OUTSIDE.ipv6].map((address) => new Sockets(outside, address));
    const own = new Sockets(gateway, GATEWAY.lan);
    await Promise.all([in4.listen(5350, "0.0.0.0"), own.listen(51820, "0.0.0.0")]);
    const flags = [...SERVER, "--static", `${INSIDE.ipv4}:26624-26655`, "--third-party", GATEWAY.lan];
    const server = await startNatkit(gateway, flags);
    assert.doesNotMatch(server.stderr, /drops what it does not accept/);
    const [way, way6] = await Promise.all([
      Way.open(in4, out4, GATEWAY.lan),
      Way.open(in6, out6, GATEWAY.lan6),
    ]);
    await Promise.all([way, way6].map(assertMappingsWork));
    await eventually(() => in4.at(5350).some(({ payload }) => payload.startsWith("0280")));

    // Other people's client, and ours.
    assert.match(
      await natpmpc(inside, "-a 7100 2100 udp 60"),
      /address : 11\.0\.0\.1.*port 7100 protocol UDP to local port 2100/s,
    );
    const byNatPmp = { port: 2100, door: [GATEWAY.wan, 7100] };
    await in4.listen(2100);
    await way.enters(byNatPmp);
    assert.match(await natpmpc(inside, "-a 0 2100 udp 0"), /UDP to local port 2100/);
    assert.equal(await way.passes(byNatPmp), false);
    const client = (line) => JSON.parse(inside.must([executable(), "pcp", ...line.split(" "), "--json"]));
    await assertDeleteEndsConnection(lab, client);
    const ports = [client("map tcp 8080 --external-port 8443").externalPort, 8080];
    await assertTransfers({
      client: outside,
      target: GATEWAY.wan,
      server: inside,
      address: INSIDE.ipv4,
      ports,
    }, 1 << 16);
    assert.equal(client("map udp 2101 -6").externalAddress, INSIDE.ipv6);
    const { externalPort, portCount } = client("map all 1 --port-set 65535");
    assert.deepEqual([externalPort, portCount], [26624, 32]);
    await in4.listen(26630);
    await way.enters({ port: 26630, door: [GATEWAY.wan, 26630] });

    // A sender that came before the mapping, a neighbour, and the gateway's own port.
    assert.equal(await way.passes({ port: 2102, door: [GATEWAY.wan, 2102] }), false);
    const late = await way.map({ port: 2102 });
    await eventually(() => way.passes(late));
    assert.deepEqual(await in4.gets(2102, in4.send(1999, late.door)), way.marker.door);
    const taken = await in4.ask(GATEWAY.lan, { port: 9, suggest: 51820, options: [PREFER_FAILURE] });
    assert.equal(taken.result, "CANNOT_PROVIDE_EXTERNAL");

    // Only the inside is served, and mappings lead only there.
    outside.must(`ip route add ${GATEWAY.lan} via ${GATEWAY.wan}`);
    for (const address of [GATEWAY.lan, GATEWAY.wan]) {
      out4.send(
        4999,
        [address, 5351],
        request({ from: OUTSIDE.ipv4, port: 9 }),
      );
    }
    const forOthers = [INSIDE.ipv4, OUTSIDE.ipv4, GATEWAY.wan].map(async (host) =>
      (await own.ask(GATEWAY.lan, { port: 9, protocol: TCP, options: [thirdParty(host)] })).result
    );
    assert.deepEqual(await Promise.all(forOthers), ["SUCCESS", "NOT_AUTHORIZED", "NOT_AUTHORIZED"]);

    assert.match(gateway.run([executable(), ...SERVER]).stderr, /another process owns the nftables table/);

    // SIGKILL loses nothing, and a flow does not outlive a mapping that expires meanwhile.
    const [kept, brief] = [await way.map({ port: 2103, suggest: 7103 }), await way.map({ port: 2104 })];
    await way.enters(brief);
    await way.map({ port: 2104, lifetime: 1 });
    await server.signal("SIGKILL").ends();
    const config = (text) => lab.files.file("pcp.toml", text);
    const second = await startNatkit(gateway, [...flags, "-c", config("")], [executable()]);
    await way.enters(kept);
    await eventually(async () => !await way.passes(brief));
    const refusal = await in4.ask(GATEWAY.lan, { port: 2103, nonce: 2 });
    assert.ok(refusal.result === "NOT_AUTHORIZED" && refusal.epoch >= Math.max(1, kept.epoch));
    assert.deepEqual(out4.at(4999), []);

    // A sender whose address belongs on the other side.
    inside.must("ip address add 11.0.0.99/32 dev eth0");
    const stray = new Sockets(inside, "11.0.0.99");
    await stray.listen(4999);
    stray.send(4999, [GATEWAY.lan, 5351], request({ from: "11.0.0.99", port: 9 }));
    await eventually(async () => (await statusOf(lab)).counters.requestsMisrouted > 0);

    // A new external address.
    await way.leaves(kept, 4030);
    gateway.must(`ip address del ${GATEWAY.wan}/24 dev wan; ip address add 100.64.0.1/10 dev wan
    ip route add default via ${OUTSIDE.ipv4} dev wan onlink`);
    outside.must("ip route add 100.64.0.1 dev eth0");
    const update = await eventually(() => in4.at(kept.clientPort)[1]);
    assert.equal(read(Uint8Array.fromHex(update.payload)).external, "100.64.0.1:7103");
    await second.prints(/100\.64\.0\.1 is private.*--external-address/);
    await way.enters({ port: 2103, door: ["100.64.0.1", 7103] });
    assert.deepEqual(await way.leaves(kept, 4030), ["100.64.0.1", 7103]);
    const status = JSON.parse(gateway.must([executable(), "status", "--json"])).services[0];
    assert.equal(status.counters.requestsMisrouted, 1);
    const [{ secondsLeft, ...row }] = await rowsOf(lab, "mappings", { filter: "map 192.168.1.10:2103" });
    const ends = { internal: "192.168.1.10:2103", external: "100.64.0.1:7103" };
    assert.deepEqual(row, {
      kind: "MAP",
      protocol: "udp",
      ...ends,
      portCount: 1,
      remotes: [],
      user: null,
      description: null,
    });
    assert.ok(secondsLeft > 0);

    config('external-address = "11.0.0.77"');
    await second.signal("SIGHUP").prints(/reloaded/);
    assert.equal((await way.map({ port: 2103 })).external, "11.0.0.77:7103");

    assert.equal(await second.signal("SIGTERM").ends(), 0);
    assert.doesNotMatch(gateway.must("nft list tables"), /natkit/);
    gateway.must(
      "nft 'table ip strict { chain forward { type filter hook forward priority 0; policy drop; }; }'",
    );
    const third = await startNatkit(gateway, SERVER, [executable()]);
    const [fix] = /nft insert rule ip strict .*/.exec(third.stderr);
    gateway.must(fix);
    await way.enters({ port: 2103, door: ["100.64.0.1", 7103] }, 4040);
  },
);

async function assertNat64Works(address, pool, program) {
  await using lab = await nat64Lab();
  const [inside, outside] = [new Sockets(lab.host6, HOST6.own), new Sockets(lab.far, FAR.own)];
  const flags = `xlat nat64 ${pool}${TRANSLATOR} --pcp 2001:db8:6::1`.split(" ");
  const server = await startNatkit(lab.gateway, flags, program);
  const way = await Way.open(inside, outside, "2001:db8:6::1", "64:ff9b::b00:102");
  assert.match(server.stderr, /ready: .* pcp=\[2001:db8:6::1\]:5351/);
  assert.deepEqual(way.marker.door, [address, 1999]);
  await assertMappingsWork(way);
  await server.signal("SIGKILL").ends();
  await startNatkit(lab.gateway, flags, [executable()]);
  await way.enters(way.marker, 4050);
  const listed = lab.gateway.must([executable(), "status", "--list", "mappings", "--filter", "1999"]);
  assert.match(listed, new RegExp(`MAP +udp +\\[${HOST6.own}\\]:1999 +${address}:1999`));
  const onUplink = lab.gateway.run([
    executable(),
    ...`xlat nat64 --tun other --pcp 2001:db8:5::1 --pool 11.0.9.1 --prefix 2001:db8:64::/96`.split(" "),
  ]);
  assert.match(onUplink.stderr, /2001:db8:5::1 is on the uplink/);
}

async function assertCeWorks() {
  const [customer] = CUSTOMERS;
  await using lab = await ceLab();
  const [inside, outside] = [new Sockets(lab.lan, customer.host), new Sockets(lab.far, HOST4.own)];
  const type = TYPES["map-t"];
  await Promise.all([
    startXlat(lab.br, "br0", `${type.provider()} --workers 1`),
    startXlat(lab.ce, "ce1", `${type.customer(customer)} ${TRANSLATOR} --pcp ${customer.gateway}`),
  ]);
  const way = await Way.open(inside, outside, customer.gateway);
  const set = await way.map({ port: 3000, count: 100 });
  assert.deepEqual([set.door[0], set.door[1] % 4096, set.portSet], [SHARED, customer.psid * 16, [3000, 16]]);
  await assertMappingsWork(way);
  const port = Number(/public port (\d+)/.exec(await natpmpc(lab.lan, "-a 8080 2100 udp 60"))[1]);
  assert.equal(port >> 4 & 0xff, customer.psid);
  assert.equal((await rowsOf(lab, "mappings", { filter: "nat-pmp" }))[0].external, `${SHARED}:${port}`);
  await inside.listen(2100);
  await way.enters({ port: 2100, door: [SHARED, port] });
}

const TRANSLATOR = "--workers 1 --filtering address-and-port-dependent --pcp-min-lifetime 1";

testNeeding(
  [...NEEDS, "natpmpc"],
  "--pcp carries what it grants: NAT64 with a pool and without, and a CE",
  async () => {
    const results = await Promise.allSettled([
      assertNat64Works(POOL, `--pool ${POOL} `, [executable()]),
      assertNat64Works(GATEWAY4, "", NATKIT),
      assertCeWorks(),
    ]);
    for (const { reason } of results) assert.ifError(reason);
  },
);
