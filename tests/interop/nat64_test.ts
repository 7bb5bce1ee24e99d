import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { FAR, GATEWAY4, nat64Lab, POOL, startDns64 } from "../lab/nat64.ts";
import { HOST6, reload, startNatkit, startTayga } from "../lab/topologies.ts";
import { assertPings, assertTransfers, assertTransfersBy, peer, sendUdp } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const NAT64 = ["xlat", "nat64"];
const FILTERINGS = ["endpoint-independent", "address-dependent", "address-and-port-dependent"];
const status = (lab) => lab.services().find(({ mode }) => mode === "nat64");
const hops = (host, flags) => host.must(`traceroute -n -q 1 -N 1 -w 5 ${flags}`).match(/(?<=^ ?\d+ +)\S+/gm);
const isAnswered = (host, target) => host.run(`ping -n -c 1 -W 0.3 ${target}`).status === 0;

for (const [how, address, pool] of [["the host's address", GATEWAY4, []], ["a pool", POOL, [POOL]]]) {
  testNeeding(
    ["root", "ping", "traceroute", "nft", "unbound", "dnsmasq"],
    `NAT64 through ${how}`,
    async () => {
      await using lab = await nat64Lab();
      const { host6, gateway, router, far, out } = lab;
      const hostState = () =>
        gateway.must("nft list tables; ip route; ip neighbour show proxy; cat /proc/sys/net/ipv4/ip_forward");
      const untouched = hostState();
      const settings = (...lines) =>
        lab.files.file("nat64.toml", [`pool = ${JSON.stringify(pool)}`, ...lines].join("\n"));
      const [service, withDns64] = await Promise.all([
        startNatkit(gateway, [...NAT64, "-c", settings()], pool.length ? NATKIT : [executable()]),
        startDns64(lab),
        startNatkit(far, ["stun", "server", "--listen", FAR.own, "--alternate", FAR.alternate], [
          executable(),
        ]),
      ]);

      assert.match(host6.must(withDns64("ping", "-nc1", "-W10", "far.example.com")), /from 64:ff9b::b00:102/);
      assertPings(out, "-s 5000");
      // The far link is narrower than the MSS says, so this needs the router's errors translated.
      for (const datapath of ["userspace", "kernel"]) {
        settings(`datapath = "${datapath}"`);
        await reload(service);
        host6.must("ip -6 route flush cache");
        await assertTransfersBy(datapath, () => status(lab), out);
        assert.deepEqual(await sendUdp(out, { bytes: 20_000 }), [20_000]);
      }
      for (const flags of ["", "-I", "-T"]) {
        assert.deepEqual(hops(host6, `${flags} ${FAR.translated}`).slice(-2), [
          "64:ff9b::b00:2",
          "64:ff9b::b00:102",
        ]);
      }

      for (const [strictness, filtering] of FILTERINGS.entries()) {
        settings(`filtering = "${filtering}"`);
        assert.match(await reload(service), /^reloaded/);
        // The probe takes a second's silence for a filter, so a pause can make it find too strict a one.
        let probe;
        await eventually(() => {
          probe = host6.run(withDns64(executable(), "stun", "probe", "-4", "--json", FAR.own));
          if (probe.status !== 0) return false;
          const { ipv4 } = JSON.parse(probe.stdout);
          assert.ok(!FILTERINGS.slice(0, strictness).includes(ipv4.filtering), probe.stdout);
          return isDeepStrictEqual(
            [
              ipv4.viaNat64,
              ipv4.mappedAddress?.split(":")[0],
              ipv4.mapping,
              ipv4.filtering,
              ipv4.hairpinning,
            ],
            ["64:ff9b::/96", address, "endpoint-independent", filtering, true],
          );
        }, () => `${filtering} filtering in:\n${probe.stdout}${probe.stderr}`);
      }

      settings(`bind = ["udp,[${HOST6.own}]:53,${address}:54", "tcp,[${HOST6.own}]:80,${address}:81"]`);
      await reload(service);
      const inward = { client: far, target: address, server: host6, address: HOST6.own };
      assert.deepEqual(await sendUdp({ ...inward, ports: [54, 53] }, { bytes: 5000, noChecksum: true }), [
        5000,
      ]);
      await assertTransfers({ ...inward, ports: [81, 80] });
      await assertTransfers(
        { ...inward, client: host6, target: `64:ff9b::${address}`, ports: [81, 80] },
        1 << 18,
      );

      assert.equal(isAnswered(router, FAR.translated), false);
      const { counters, uplinks } = status(lab);
      assert.deepEqual([uplinks, counters.dropFromUplink, counters.packetsOffloaded > 0], [["wan"], 1, true]);
      settings('allow = ["2001:db8:5::/64"]');
      await reload(service);
      assertPings({ client: router, target: FAR.translated });
      assert.equal(isAnswered(host6, FAR.translated), false);

      assert.equal(await service.signal("SIGTERM").ends(), 0);
      assert.equal(hostState(), untouched);
    },
  );

  testNeeding(["root", "nft"], `a connection through ${how} survives a reload and a restart`, async () => {
    await using lab = await nat64Lab();
    const start = () =>
      startNatkit(lab.gateway, [
        ...NAT64,
        "--log-bindings",
        "--json",
        ...pool.flatMap((pool) => ["--pool", pool]),
      ]);
    const [first, server] = await Promise.all([
      start(),
      lab.far.start(peer("tcpGreeter", { address: FAR.own, port: 7 })).prints(/listening/),
    ]);
    const client = await lab.host6.start(peer("tcpListener", { address: FAR.translated, port: 7 })).prints(
      /greeting 1/,
    );
    const [, port] = /from \S+:(\d+)/.exec((await server.prints(new RegExp(`from ${address}:`))).stdout);
    const logged = JSON.parse(
      /.*binding-created.*/.exec((await first.prints(/binding-created.*\n/)).stdout)[0],
    );
    assert.deepEqual([logged.protocol, logged.outside], ["tcp", `${pool[0] ?? "192.0.0.64"}:${port}`]);
    assert.ok(Math.abs(Date.parse(logged.time) - Date.now()) < 60_000);

    await reload(first);
    server.signal("SIGHUP");
    await client.prints(/greeting 2/);
    await eventually(() => /^ESTAB +0 +0 /m.test(lab.far.must("ss -tn")));
    assert.equal(await first.signal("SIGTERM").ends(), 0);
    const second = await start();
    assert.match(second.stderr, /restored 1 of 1 saved sessions/);
    server.signal("SIGHUP");
    await client.prints(/greeting 3/);

    await second.signal("SIGKILL").ends();
    assert.deepEqual([lab.gateway.must("nft list tables"), readdirSync(lab.env.NATKIT_STATE_DIR)], ["", []]);
  });
}

testNeeding(["root", "ping", "nft", "tayga"], "TAYGA as a CLAT works through the NAT64", async () => {
  await using lab = await nat64Lab();
  const lines = [
    "prefix 64:ff9b::/96",
    "ipv4-addr 192.0.0.2",
    "ipv6-addr 2001:db8:7::2",
    "map 192.0.0.1 2001:db8:7::1",
  ];
  await Promise.all([startNatkit(lab.gateway, NAT64), startTayga(lab.host6, lines, ["2001:db8:7::/64"])]);
  lab.gateway.must(`ip route add 2001:db8:7::/64 via ${HOST6.own}`);
  lab.host6.must("ip address add 192.0.0.1 dev tayga0; ip route add default dev tayga0 mtu 1260");
  const out = { ...lab.out, target: FAR.own };
  assertPings(out);
  await assertTransfers(out, 1 << 20);
  assert.deepEqual(await sendUdp(out, { bytes: 9000 }), [9000]);
});

testNeeding(
  ["root", "ping", "nft"],
  "it guards an uplink that comes later, and refuses what cannot work",
  async () => {
    await using lab = await nat64Lab();
    const { gateway, router } = lab;
    const own = gateway.run([...NATKIT, ...NAT64, "--pool", "11.0.0.0/30"]);
    assert.deepEqual([own.status, own.stderr.split("\n")[0]], [
      2,
      `natkit: the pool holds ${GATEWAY4}, which is this host's own address`,
    ]);

    gateway.must(`ip route del default; mkdir ${lab.env.NATKIT_STATE_DIR}`);
    lab.files.file("state/sessions-natkit0.napt", "damaged");
    const file = lab.files.file("nat64.toml", "");
    const service = await startNatkit(gateway, [...NAT64, "-c", file]);
    assert.match(
      service.stderr,
      /starting with no sessions.*not a file of sessions.*no link has a default route/s,
    );
    assert.equal(readFileSync(lab.files.file("state/sessions-natkit0.napt.unread"), "utf8"), "damaged");
    gateway.must("ip route add default via 11.0.0.2");
    await eventually(() => status(lab).uplinks.includes("wan"));
    gateway.must("nft flush ruleset");
    assert.equal(isAnswered(router, FAR.translated), false);

    lab.files.file("nat64.toml", "max-sessions = 5");
    assert.match(await reload(service), /max-sessions cannot change from 1000000 to 5/);
    assert.match(gateway.run([...NATKIT, ...NAT64]).stderr, /natkit0 is in use/);
    assertPings(lab.out);
    lab.files.file("nat64.toml", 'uplink = ["lan"]');
    await reload(service);
    assert.deepEqual([isAnswered(lab.host6, FAR.translated), status(lab).counters.dropFromUplink], [
      false,
      2,
    ]);
  },
);
