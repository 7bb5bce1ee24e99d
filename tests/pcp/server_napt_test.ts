// The server on a real translator's table, both on virtual clocks.
import assert from "node:assert/strict";
import { test } from "node:test";
import { formatPrefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { REMOVE_FILTERS } from "../../lib/pcp/wire/options.ts";
import { applyPolicy } from "../../lib/xlat/napt/apply_policy.ts";
import { ticksOf } from "../../lib/xlat/napt/layout.ts";
import { Pool } from "../../lib/xlat/napt/pool.ts";
import { checkSavedSessions, encodeSessions, restoreSessions } from "../../lib/xlat/napt/saved_sessions.ts";
import { ipv6Inside } from "../../lib/xlat/pcp/plan.ts";
import { configure, embedded, HOST, Nat, POOL, SERVER } from "../nat64/fixture.ts";
import { start } from "./napt_fixture.ts";
import { filter, ip, PREFER_FAILURE } from "./server_fixture.ts";

const STRICT = { filtering: "address-and-port-dependent" };

test("a mapping carries both ways without a session, and its flows end with it", () => {
  for (const end of [({ ask }) => ask({ lifetime: 0 }), ({ gateway }) => gateway.wait(600)]) {
    const all = start(STRICT);
    const { nat, ask, gets } = all;
    const bystander = nat.open({ port: 2001 });
    assert.equal(ask({ suggest: 6000 }).external, `${POOL}:6000`);
    assert.ok([1, 2, 3].every((port) => gets(6000, SERVER, port)));
    assert.equal(nat.open().port, 6000);
    end(all);
    assert.ok(![1, 2, 3, 4000].some((port) => gets(6000, SERVER, port)));
    nat.assertIn(bystander);
    assert.deepEqual([nat.store.sessions.count, nat.store.bindings.count], [1, 1]);
  }
});

test("a mapping takes the port of a running flow, which outlasts it", () => {
  const { nat, ask, gets } = start(STRICT);
  const flow = nat.open();
  assert.equal(ask({ suggest: 6000 }).externalPort, flow.port);
  assert.equal(
    ask({ port: 9, suggest: flow.port, options: [PREFER_FAILURE] }).result,
    "CANNOT_PROVIDE_EXTERNAL",
  );
  assert.ok(gets(flow.port, SERVER, 1));
  nat.wait(200);
  nat.assertOut(flow);
  assert.ok(gets(flow.port, SERVER, 2));
  nat.wait(200);
  ask({ lifetime: 0 });
  assert.deepEqual([gets(flow.port, SERVER, 2), nat.store.sessions.count], [false, 1]);
  nat.assertIn(flow);
});

test("filters hold for new and running flows, but not against the host's own", () => {
  const { nat, ask, gets } = start();
  ask({ options: [filter(`${embedded("198.51.100.0")}/120`), filter("203.0.113.9/32", 53)] });
  const senders = [[SERVER, 1], ["198.51.101.2", 1], ["203.0.113.9", 53], ["203.0.113.9", 54]];
  const admitted = () => senders.map((sender) => gets(2000, ...sender));
  assert.deepEqual(admitted(), [true, false, true, false]);
  const own = nat.open({ server: "192.0.2.200" });
  ask({ options: [REMOVE_FILTERS, filter("203.0.113.9/32", 54)] });
  assert.deepEqual(admitted(), [false, false, false, true]);
  nat.assertIn(own);
  ask({ options: [REMOVE_FILTERS] });
  assert.deepEqual([admitted(), nat.store.filters.count], [[true, true, true, true], 0]);
  assert.equal(ask({ options: [filter("2001:db8:ffff::/48")] }).result, "MALFORMED_OPTION");
});

test("after a restart, filters still spare the host's own flows, and older flows outlast the mapping", () => {
  const before = start(STRICT);
  const older = before.nat.open({ server: "192.0.2.100" });
  before.ask({});
  const own = before.nat.open({ server: "192.0.2.200" });
  assert.ok(before.gets(own.port));
  const [nat, clocks] = [new Nat(STRICT), { now: ticksOf(before.nat.now), unixSeconds: 0 }];
  const { ask, gets } = start({}, nat);
  ask({ suggest: own.port });
  const saved = checkSavedSessions(encodeSessions(before.nat.store, clocks));
  restoreSessions(saved, nat.store, new Pool(nat.config.rules.napt.policy.pool), clocks, assert.fail);
  ask({ options: [filter("203.0.113.9/32")] });
  assert.ok(!gets(own.port));
  nat.assertIn(own);
  ask({ lifetime: 0 });
  assert.equal(nat.store.sessions.count, 1);
  nat.assertIn(older);
});

test("PEER keeps one flow open past the table's timeout, and past the end of a MAP", () => {
  const { nat, gateway, ask, gets } = start(STRICT);
  const flow = nat.open();
  assert.equal(ask({ remote: `[${embedded(SERVER)}]:4000`, lifetime: 3600 }).externalPort, flow.port);
  nat.wait(1000);
  assert.deepEqual([nat.store.sessions.count, gets(flow.port, SERVER, 1), gets(flow.port)], [0, false, true]);
  ask({});
  assert.ok(gets(flow.port, SERVER, 1));
  ask({ lifetime: 0 });
  assert.deepEqual([gets(flow.port, SERVER, 1), gets(flow.port)], [false, true]);
  gateway.wait(3600);
  nat.assertIn(flow);
  nat.wait(1000);
  assert.deepEqual([nat.store.bindings.count, nat.store.hosts.count, nat.store.filters.count], [0, 0, 0]);
});

test("only the pool's ports are granted, and a static binding is reported but not deleted", () => {
  const { ask, gets } = start({
    pool: [`${POOL}:1232-1235`, `${POOL}:2256-2258`],
    bind: [`udp,[${HOST}]:53,${POOL}:53`],
  });
  assert.deepEqual(
    [3000, 4000].map((port) => ask({ port, count: 9 })).map((each) => [each.externalPort, each.portSet[1]]),
    [
      [1232, 4],
      [2256, 3],
    ],
  );
  assert.ok(gets(1235));
  assert.equal(ask({}).result, "NO_RESOURCES");
  const { externalPort, lifetime } = ask({ port: 53 });
  assert.deepEqual([externalPort, lifetime, ask({ port: 53, lifetime: 0 }).result], [
    53,
    2 ** 32 - 1,
    "NOT_AUTHORIZED",
  ]);
});

test("a reload that binds a mapping's port moves the mapping", () => {
  const { nat, gateway, ask, gets } = start();
  ask({ options: [filter(`${SERVER}/32`)] });
  const { policy } = configure({ bind: [`udp,[2001:db8:6::99]:53,${POOL}:2000`] }).rules.napt;
  applyPolicy(nat.store, policy, 0, () => {});
  gateway.reconfigure();
  const { externalPort } = ask({});
  assert.notEqual(externalPort, 2000);
  assert.deepEqual([externalPort, 2000].map((port) => gets(port, "203.0.113.9")), [false, true]);
  assert.ok(gets(externalPort));
});

test("a NAT64 with a list of allowed sources maps for those alone", () => {
  const { serves } = ipv6Inside(parseIpv6Prefix("64:ff9b::/96"), [parseIpv6Prefix("2001:db8:6::/64")]);
  assert.deepEqual([HOST, "2001:db8:7::10", "192.168.1.10"].map(ip).map(serves), [true, false, false]);
});

test("an IPv6 filter means the IPv4 addresses that RFC 6052 embeds in it", () => {
  const meant = (translation, prefix) =>
    formatPrefix(ipv6Inside(parseIpv6Prefix(translation), []).remotesOf(parseIpv6Prefix(prefix)));
  assert.equal(meant("2001:db8:122::/48", "2001:db8:122:c000:2::/80"), "192.0.2.0/24");
  assert.equal(meant("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0/128"), "192.0.2.33/32");
  assert.equal(meant("2001:db8::/32", "2001:db8:c000::/48"), "192.0.0.0/16");
  assert.equal(meant("64:ff9b::/96", "64::/16"), "0.0.0.0/0");
});
