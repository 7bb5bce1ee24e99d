import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatHolding } from "../../../lib/dhcp/server/lease.ts";
import { DhcpServer } from "../../../lib/dhcp/server/server.ts";
import { forAll } from "../../support/property.ts";
import { policyOf, POOL, serverOf, SHARED } from "./fixture.ts";
import { addressHex, option, read, relayed, v4 } from "./messages.ts";

const WHOLE = "--address-pool 198.51.100.7";
const name = (answer) => answer && `${answer.address} ${answer.ports?.[2] ?? "whole"}`;
const range = (count) => [...Array(count).keys()];

test("clients share addresses by PSID, and none gets a reserved port", async () => {
  const { lease } = await serverOf(`${SHARED} --lease-time 1000`);
  const { kind, ports, seconds, server } = lease(0);
  assert.deepEqual([kind, ports, seconds, server], ["ack", [0, 2, 1], [1000, 500, 800], "192.0.0.8"]);
  assert.deepEqual(range(7).map((client) => name(lease(client))), [
    ...[1, 2].flatMap((host) => [1, 2, 3].map((psid) => `192.0.2.${host} ${psid}`)),
    undefined,
  ]);
  const psids = async (flags) => {
    const { lease } = await serverOf(`--shared-pool 192.0.2.1,psid-length=2${flags}`);
    return range(5).flatMap((client) => lease(client)?.ports[2] ?? []);
  };
  assert.deepEqual(await psids(" --reserved-ports none"), [0, 1, 2, 3]);
  assert.deepEqual(await psids(" --reserved-ports 16383-16384,65535"), [2]);
  assert.deepEqual(await psids(",offset=6"), [0, 1, 2, 3]);
  assert.deepEqual(await psids(",offset=6 --reserved-ports 0-1023,1280"), [0, 2, 3]);
});

test("RFC 7618 section 8: the current lease, then the previous, then the requested, then a new one", async () => {
  const { lease, release, pass } = await serverOf(`${SHARED} --lease-time 100`);
  const wish = { address: "192.0.2.2", ports: [0, 2, 3] };
  const first = lease(1);
  assert.equal(name(lease(1, wish)), "192.0.2.1 1");
  release(1, first);
  assert.equal(name(lease(2)), "192.0.2.1 2");
  assert.equal(name(lease(1, wish)), "192.0.2.1 1");
  pass(100);
  assert.equal(name(lease(3, first)), "192.0.2.1 1");
  assert.equal(name(lease(1, wish)), "192.0.2.2 3");
  assert.equal(name(lease(2, wish)), "192.0.2.1 2");
  assert.equal(name(lease(4, wish)), "192.0.2.1 3");
  assert.equal(name(lease(5, { address: "192.0.2.2", ports: [0, 2, 0] })), "192.0.2.2 1");
});

test("a size hint picks the nearest shared pool", async () => {
  const { lease } = await serverOf(`${SHARED} --shared-pool 203.0.113.0/24,psid-length=8`);
  assert.deepEqual([0, 8, 6, 3].map((length, client) => lease(client, { ports: [0, length, 0] }).ports[1]), [
    2,
    8,
    8,
    2,
  ]);
});

test("RFC 7618 section 8.1: only a client that asks gets a shared address", async () => {
  const both = await serverOf(`${SHARED} ${WHOLE}`);
  assert.deepEqual(
    [both.lease(1), both.lease(2, { shares: false }), both.lease(3, { shares: false })].map(name),
    [
      "192.0.2.1 1",
      "198.51.100.7 whole",
      undefined,
    ],
  );
  assert.equal(
    both.send(
      v4("request", 4, { address: "192.0.2.1", ports: [0, 2, 2], shares: false, server: "192.0.0.8" }),
    ).kind,
    "nak",
  );
  const shared = await serverOf(SHARED);
  assert.deepEqual([shared.lease(1, { shares: false }), shared.count("dropNoPool")], [undefined, 1]);
  assert.equal(name((await serverOf(WHOLE)).lease(1)), "198.51.100.7 whole");
});

test("renewal, reboot, release and decline go by address, PSID and client", async () => {
  const { lease, send, release, pass, server, count } = await serverOf(`${SHARED} --lease-time 100`);
  const [one, two] = [lease(1), lease(2)];
  const renew = (client, { address, ports }) => send(v4("request", client, { ciaddr: address, ports }))?.kind;
  pass(60);
  assert.deepEqual([renew(1, one), renew(1, two), renew(1, { ...one, ports: [0, 2, 3] }), renew(3, one)], [
    "ack",
    "nak",
    "nak",
    "nak",
  ]);
  assert.equal(renew(3, { address: "203.0.113.1" }), undefined);
  assert.equal(send(v4("request", 3, { address: "192.0.2.2", ports: [0, 2, 1] })), undefined);
  release(1, two);
  release(2, one);
  assert.deepEqual([server.shares.bound.size, count("leasesReleased")], [2, 0]);
  pass(60);
  assert.deepEqual([server.shares.bound.size, send(v4("request", 1, { ...one, server: undefined })).kind], [
    1,
    "ack",
  ]);
  send(v4("decline", 1, one));
  assert.notEqual(name(lease(1)), name(one));
  pass(100);
  assert.equal(name(lease(7, one)), name(one));
});

test("an offer is freed when the client chooses another server", async () => {
  const { send, lease } = await serverOf(WHOLE);
  const offer = send(v4("discover", 1));
  assert.equal(lease(2), undefined);
  assert.equal(send(v4("request", 1, { ...offer, server: "192.0.0.9" })), undefined);
  assert.equal(lease(2).kind, "ack");
});

test("a site has a limit, be it a link, a relay's line or a delegated prefix", async () => {
  const { lease, release, count } = await serverOf(
    `${POOL} --shared-pool 192.0.2.0/24,psid-length=6 --max-leases-per-site 1`,
  );
  const line = (id) => ({ wrap: (message) => relayed(message, "2001:db8:a::1", option(18, id)) });
  const at = (source) => ({ from: { source, isMulticast: false } });
  const sites = [
    {},
    {},
    line("01"),
    line("01"),
    line("02"),
    at("2001:db8::1"),
    at("2001:db8:0:ff::1"),
    at("2001:db8:0:100::1"),
  ];
  const leases = sites.map((site, client) => lease(client, site));
  assert.deepEqual(leases.map(Boolean), [true, false, true, false, true, true, false, true]);
  assert.deepEqual([count("refusedSiteLimit"), lease(0).kind], [3, "ack"]);
  release(0, leases[0]);
  assert.equal(lease(1).kind, "ack");
});

test("RFC 8539: the BR and prefix are told, and a source address is unique and changes once a minute", async () => {
  const { lease, send, pass, release } = await serverOf(
    `${SHARED} --br 2001:db8:ffff::1 --bind-prefix 2001:db8::/40`,
  );
  const { options } = send(v4("discover", 1, { asks: [90, 137] }));
  assert.deepEqual([options[90], options[137]], [addressHex("2001:db8:ffff::1"), "2820010db800"]);
  assert.deepEqual(send(v4("discover", 1)).options.all.map(([code]) => code), [87]);
  const move = (client, source) => lease(client, { source }).source ?? "refused";
  assert.deepEqual(["2001:db8::1", undefined].map((source) => move(1, source)), [
    "2001:db8::1",
    "2001:db8::1",
  ]);
  for (const source of ["2001:db8::1", "fe80::1", "ff02::1", "2001:db8:ffff::1"]) {
    assert.equal(lease(2, { source }).kind, "nak");
  }
  assert.deepEqual(
    ["2001:db8::2", "2001:db8::1", "2001:db8::3", "2001:db8::4"].map((source) => move(2, source)),
    [
      "2001:db8::2",
      "2001:db8::2",
      "2001:db8::3",
      "2001:db8::3",
    ],
  );
  pass(60);
  assert.equal(move(2, "2001:db8::4"), "2001:db8::4");
  release(1, lease(1));
  assert.deepEqual([move(3, "2001:db8::1"), move(4, "2001:db8::3")], ["2001:db8::1", "2001:db8::3"]);
});

test("whatever clients do, no port set is held twice and none is lost", async () => {
  const policy = await policyOf(`${SHARED} --lease-time 50 --max-offers 2`);
  const step = fc.tuple(
    fc.constantFrom("discover", "request", "release", "decline"),
    fc.nat(8),
    fc.nat(5),
    fc.nat(20),
  );
  forAll(fc.array(step, { maxLength: 40, size: "max" }), (steps) => {
    let now = 0;
    const server = new DhcpServer(Uint8Array.of(0, 1, 2), [], policy, now);
    const send = (message) =>
      server.receive(
        { bytes: Uint8Array.fromHex(message), link: "eth0", source: 1n, isMulticast: true },
        now,
      );
    for (const [type, client, place, seconds] of steps) {
      now += seconds * 1000;
      send(
        v4(type, client, {
          address: `192.0.2.${1 + place % 2}`,
          ports: [0, 2, 1 + place % 3],
          server: "192.0.0.8",
        }),
      );
      const held = [...server.shares.bound.values()].map(({ holding }) => formatHolding(holding));
      assert.equal(new Set(held).size, held.length);
    }
    now += 50_000;
    for (const client of range(6)) {
      send(v4("request", 100 + client, read(send(v4("discover", 100 + client)).toHex())));
    }
    assert.equal(server.shares.bound.size, 6);
  });
});
