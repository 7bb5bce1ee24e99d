import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { portFor } from "../../../lib/dhcp/server/server.ts";
import { forAll } from "../../support/property.ts";
import { POOL, SERVER, serverOf, SHARED } from "./fixture.ts";
import { addressHex, duid, iaNa, iaPd, option, oro, relayed, v4, v6 } from "./messages.ts";

const [FIRST, SECOND, THIRD, FOURTH] = ["", "0:100::", "0:200::", "0:300::"].map((end) =>
  `2001:db8:${end || ":"}/56`
);
const [NO_ADDRESSES, NO_BINDING, USE_MULTICAST, NO_PREFIX] = [2, 3, "0005", 6];
const MAP = "--rule 2001:db8::/40,198.18.0.0/24,16 --dmr 2001:db8:ffff::/64 --br 2001:db8:ffff::1";

test("a prefix is advertised, leased, renewed, rebound and released", async () => {
  const { send, server, pass } = await serverOf(`${POOL} --lease-time 1000 --preference 9`);
  const offer = send(v6("solicit", 1, iaPd(), iaNa()));
  assert.deepEqual([offer.type, offer.id, offer.options[1], offer.options[7]], [2, "123456", duid(1), "09"]);
  assert.deepEqual([offer.prefixes, offer.addressStatus, server.prefixes.bound.size], [
    [[FIRST, 1000]],
    NO_ADDRESSES,
    0,
  ]);
  assert.equal(send(v6("solicit", 2, iaPd())).prefix, SECOND);
  for (
    const message of [
      v6("request", 1, SERVER, iaPd(FIRST)),
      v6("renew", 1, SERVER, iaPd(FIRST)),
      v6("rebind", 1, iaPd(FIRST)),
    ]
  ) {
    const { type, prefixes, t1, t2 } = send(message);
    assert.deepEqual([type, prefixes, t1, t2], [7, [[FIRST, 1000]], 500, 800]);
    pass(999);
  }
  send(v6("release", 1, SERVER, iaPd(SECOND)));
  assert.equal(send(v6("release", 2, SERVER, iaPd(FIRST))).status, NO_BINDING);
  assert.equal(server.prefixes.bound.size, 1);
  const released = send(v6("release", 1, SERVER, iaPd(FIRST)));
  assert.deepEqual([released.options[13].slice(0, 4), released.options[25], server.prefixes.bound.size], [
    "0000",
    undefined,
    0,
  ]);
  assert.equal(send(v6("renew", 1, SERVER, iaPd(FIRST))).status, NO_BINDING);
  assert.equal(send(v6("rebind", 1, iaPd(FIRST))).status, NO_BINDING);
  assert.equal(send(v6("rebind", 1, iaPd("2001:db8:9::/56"))), undefined);
});

test("a full pool refuses, and gives a prefix again only once it has expired", async () => {
  const { send, delegate, pass, count } = await serverOf(`${POOL} --lease-time 100`);
  assert.deepEqual([delegate(1, THIRD), delegate(2, THIRD)], [THIRD, FIRST]);
  pass(50);
  assert.deepEqual([delegate(3), delegate(4)], [SECOND, FOURTH]);
  pass(49);
  assert.equal(send(v6("solicit", 5, iaPd())).status, NO_PREFIX);
  pass(1);
  assert.deepEqual([delegate(2), delegate(5), delegate(1)], [FIRST, THIRD, undefined]);
  assert.deepEqual([count("leasesExpired"), count("refusedPoolEmpty")], [2, 2]);
});

test("offers are capped and expire, and leases are capped", async () => {
  const { send, delegate, server, pass, count } = await serverOf(
    "--prefix-pool 2001:db8::/32,length=64 --max-offers 3 --max-leases 2",
  );
  const offered = [1, 2, 3, 4, 5].map((client) => send(v6("solicit", client, iaPd())).prefix);
  assert.deepEqual([new Set(offered).size, server.prefixes.offerCount, count("offersNotHeld")], [5, 3, 2]);
  assert.deepEqual([delegate(5, offered[4]), delegate(1), delegate(2), delegate(9)], [
    offered[4],
    offered[0],
    undefined,
    undefined,
  ]);
  pass(30);
  assert.deepEqual([server.prefixes.offerCount, count("offersExpired"), count("refusedTableFull")], [
    0,
    2,
    2,
  ]);
});

test("rapid commit needs both ends to want it", async () => {
  for (
    const [flag, rapid, type] of [["--rapid-commit", option(14), 7], ["--rapid-commit", "", 2], [
      "",
      option(14),
      2,
    ]]
  ) {
    const { send, server } = await serverOf(`${POOL} ${flag}`);
    const answer = send(v6("solicit", 1, iaPd(), rapid));
    assert.deepEqual([answer.type, 14 in answer.options, server.prefixes.bound.size === 1], [
      type,
      type === 7,
      type === 7,
    ]);
  }
});

test("a length hint and the client's link choose the pool", async () => {
  const { delegate } = await serverOf(
    `${POOL} --prefix-pool 2001:db8:1::/48,length=60 --prefix-pool 2001:db8:100::/40,length=48`,
  );
  const lengths = [undefined, "::/60", "::/64", "::/52", "::/32"].map((hint, client) =>
    delegate(client, hint).split("/")[1]
  );
  assert.deepEqual(lengths, ["56", "60", "60", "48", "48"]);

  const { send } = await serverOf(
    `--interface eth1 ${POOL},link=eth1 --prefix-pool 2001:db8:1::/48,length=48,link=2001:db8:a::/64`,
  );
  const solicit = v6("solicit", 1, iaPd());
  assert.deepEqual(
    [
      send(solicit),
      send(solicit, { link: "eth1" }),
      send(relayed(solicit)),
      send(relayed(solicit, "2001:db8:b::1")),
    ].map(({ prefix }) => prefix),
    [undefined, FIRST, "2001:db8:1::/48", undefined],
  );
});

test("a client is moved off a pool that is gone, and a pool cannot be cut anew under a lease", async () => {
  const { send, delegate, reload, pass } = await serverOf(`${POOL} --lease-time 100`);
  assert.deepEqual([delegate(1), delegate(2)], [FIRST, SECOND]);
  await assert.rejects(
    reload("--prefix-pool 2001:db8::/54,length=60"),
    /divides 2001:db8::\/56 .* 100 more seconds/,
  );
  await reload("--prefix-pool 2001:db8:1::/48,length=48");
  assert.deepEqual(send(v6("renew", 1, SERVER, iaPd(FIRST))).prefixes, [["2001:db8:1::/48", 7200], [
    FIRST,
    0,
  ]]);
  assert.deepEqual(send(v6("renew", 2, SERVER, iaPd(SECOND))).prefixes, [[SECOND, 0]]);
  pass(100);
  await reload("--prefix-pool 2001:db8::/54,length=60");
  assert.equal(delegate(3), "2001:db8::/60");
});

test("containers, their priority and other options go only to a client that asks", async () => {
  const { send } = await serverOf(
    `--type map-t --type lw4o6 --type map-e ${MAP} ${SHARED} --dns 2001:db8::53`,
  );
  const codes = (...asked) => send(v6("inform", 1, oro(...asked))).options.all.map(([code]) => code);
  assert.deepEqual([codes(), codes(95), codes(94, 32, 7)], [[1, 2], [1, 2, 95], [1, 2, 94, 32]]);
  const { options } = send(v6("solicit", 1, oro(23, 32, 88, 94, 95, 96, 111)));
  const [rule, br] = ["0059000d001018c61200002820010db800", option(90, addressHex("2001:db8:ffff::1"))];
  assert.deepEqual([options[94], options[95], options[96]], [
    rule + br,
    `${rule}005b00094020010db8ffff0000`,
    br,
  ]);
  assert.deepEqual([options[111], options[88], options[23], options[32]], [
    "005f00580060005e",
    "",
    addressHex("2001:db8::53"),
    undefined,
  ]);
});

test("an lw4o6 binding goes to the holder of its prefix alone", async () => {
  const { send } = await serverOf(
    `${POOL} ${SHARED} --type lw4o6 --br 2001:db8:ffff::1 --rule ${SECOND},198.51.100.7/32,0`,
  );
  const [other, holder] = [1, 2].map((client) =>
    send(v6("request", client, SERVER, iaPd(), oro(96, 111))).options
  );
  assert.deepEqual([other[96].includes("c6336407"), other[111]], [false, "00580060"]);
  assert.deepEqual([holder[96].includes("c6336407"), holder[111]], [true, "00600058"]);
});

test("an answer goes back through every relay, with each one's interface id", async () => {
  const inner = relayed(v6("solicit", 1, iaPd()), "::", option(18, "aa"));
  const outer = relayed(inner, "2001:db8:a::1", option(18, "bb"), 1);
  const { prefix, relays } = (await serverOf(`${POOL},link=2001:db8:a::/64`)).send(outer, {
    isMulticast: false,
  });
  assert.equal(prefix, FIRST);
  assert.deepEqual(relays, [{ header: outer.slice(2, 68), interfaceId: "bb" }, {
    header: inner.slice(2, 68),
    interfaceId: "aa",
  }]);
});

test("an IA_TA is refused like an IA_NA", async () => {
  const { send } = await serverOf(POOL);
  for (
    const [type, server, status] of [["solicit", "", "0002"], ["request", SERVER, "0002"], [
      "release",
      SERVER,
      "0003",
    ]]
  ) {
    assert.match(
      send(v6(type, 1, server, option(4, "00000009"))).options[4],
      RegExp(`^00000009000d....${status}`),
    );
  }
});

test("an answer goes to port 546, or a relay's 547, unless the relay asks for the one it sent from", async () => {
  const { server } = await serverOf(POOL);
  const solicit = v6("solicit", 1, iaPd());
  const ports = [solicit, relayed(solicit), relayed(solicit, "::", option(135, "0000"))].map((message) => {
    const datagram = { bytes: Uint8Array.fromHex(message), link: "eth0", source: 1n, isMulticast: true };
    return portFor(server.receive(datagram, 0), 5000);
  });
  assert.deepEqual(ports, [546, 547, 5000]);
});

test("each message that must be discarded is counted under its reason", async () => {
  const { send, count, server } = await serverOf(POOL);
  const solicit = v6("solicit", 1, iaPd());
  const cases = [
    ["dropMalformed", solicit.slice(0, -2)],
    ["dropMalformed", `01123456${iaPd()}`],
    ["dropMalformed", solicit + SERVER],
    ["dropMalformed", v6("request", 1, iaPd())],
    ["dropMalformed", v6("inform", 1, iaPd())],
    ["dropMalformed", "14000000"],
    ["dropOtherServer", v6("request", 1, option(2, duid(7)), iaPd())],
    ["dropUnsupported", v6("confirm", 1, iaNa())],
    ["dropUnsupported", `0d${relayed(solicit).slice(2)}`],
    ["dropTooLong", solicit + option(999, "00".repeat(8192))],
    ["dropTooManyAssociations", solicit + iaNa().repeat(8)],
    ["dropTooManyRelays", Array(10).fill(0).reduce((inner) => relayed(inner), solicit)],
    ["dropUnicast", solicit, { isMulticast: false }],
    ["dropNoPool", v4("discover", 1)],
  ];
  for (const [reason, message, from] of cases) {
    const before = count(reason);
    assert.deepEqual([send(message, from), count(reason)], [undefined, before + 1], message.slice(0, 200));
  }
  assert.equal(
    send(v6("request", 1, SERVER, iaPd()), { isMulticast: false }).options[13].slice(0, 4),
    USE_MULTICAST,
  );
  assert.equal(server.prefixes.bound.size + server.prefixes.offerCount, 0);
});

test("a damaged message never throws, and is answered or counted", async () => {
  const { send, server } = await serverOf(`${POOL} ${SHARED} --type map-t --type map-e ${MAP}`);
  const samples = [
    relayed(v6("request", 1, SERVER, iaPd(FIRST), iaNa(), oro(94, 95))),
    v4("request", 1, { address: "192.0.2.1", ports: [0, 2, 1], source: "2001:db8::1", asks: [90] }),
  ];
  const total = () => server.counts.reduce((sum, count) => sum + count);
  forAll(
    fc.constantFrom(...samples),
    fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
    (sample, edits) => {
      const bytes = Uint8Array.fromHex(sample);
      for (const [at, value] of edits) bytes[at % bytes.length] = value;
      const before = total();
      assert.ok(send(bytes.toHex()) || total() > before + 1);
    },
  );
});
