// A killed translator leaves its host forwarding. Nothing that it would have translated or refused may pass.
import assert from "node:assert/strict";
import { clatLab, ROUTER, startClat } from "../lab/clat.ts";
import { PREFIX } from "../lab/topologies.ts";
import { launch, loadPeer, SITES, SteadyTraffic } from "../lab/translators.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { FAULT_NEEDS } from "./support.ts";

const NEEDS = [...FAULT_NEEDS, "python3", "nft"];

/** A link that leads nowhere. */
const SPARE_LINK = `ip link add spare type veth peer name spare-end
  ip link set spare up arp off; ip link set spare-end up`;

const rulesOf = (host) =>
  host.must(
    "nft list tables; ip rule; for family in -4 -6; do ip $family route show table all type blackhole; done",
  );

/** Waits for a few packets of this kind to arrive, and returns how many the host sent on. */
async function forwarded(host, kind) {
  host.must([
    "nft",
    `table inet watch {
      chain arriving { type filter hook prerouting priority -400; ${kind} counter; }
      chain leaving { type filter hook postrouting priority 400; meta iif != 0 ${kind} counter; }
    }`,
  ]);
  const count = (chain) => Number(/packets (\d+)/.exec(host.must(`nft list chain inet watch ${chain}`))[1]);
  await eventually(() => count("arriving") >= 3);
  const leaving = count("leaving");
  host.must("nft delete table inet watch");
  return leaving;
}

async function killEach({ name, lab: build, describe }) {
  await using lab = await build();
  const site = await describe(lab);
  const before = site.services.map(({ host }) => {
    host.must(
      `${SPARE_LINK}; for family in -4 -6; do ip $family route add default dev spare metric 2000; done`,
    );
    return rulesOf(host);
  });
  const [children] = await Promise.all([
    Promise.all(site.services.map((service) => launch(service))),
    site.server.start(loadPeer("echo")).prints(/listening/),
  ]);
  const traffic = new SteadyTraffic(site);
  await traffic.goesOn();
  for (const [index, service] of site.services.entries()) {
    const { host, tun, unit } = service;
    host.must(`ip link set ${tun} down`);
    assert.equal(await forwarded(host, "udp dport 7"), 0, `${name}: ${unit} with its device down`);
    await children[index].signal("SIGKILL").ends();
    assert.equal(await forwarded(host, "udp dport 7"), 0, `${name}: ${unit} killed`);
    children[index] = await launch(service);
    await traffic.udpGoesOn();
  }
  for (const [index, { host, unit }] of site.services.entries()) {
    assert.equal(await children[index].signal("SIGTERM").ends(), 0);
    assert.equal(rulesOf(host), before[index], `${name}: ${unit} stopped`);
  }
}

testNeeding(
  NEEDS,
  "nothing passes untranslated between SIGKILL and the next run, which clears up",
  async () => {
    const sites = SITES.filter(({ name }) => ["nat64", "map-t", "nat44"].includes(name));
    const results = await Promise.allSettled(sites.map(killEach));
    assert.deepEqual(results.flatMap(({ reason }) => reason?.stack ?? []), []);
  },
);

testNeeding(NEEDS, "a killed CLAT does not leave its host a router", async () => {
  await using lab = await clatLab();
  const { customer: host, router } = lab;
  host.must(`${SPARE_LINK}; ip route add 2001:db8:7::/64 dev spare; ip -6 route add default via ${ROUTER}`);
  router.must("ip route add 2001:db8:7::/64 via 2001:db8:6::10");
  router.start(loadPeer("churn", "2001:db8:7::1", 4, 100));
  const before = rulesOf(host);
  await (await startClat(host, ["--prefix", PREFIX])).signal("SIGKILL").ends();
  assert.equal(await forwarded(host, "ip6 daddr 2001:db8:7::1"), 0);
  assert.match(
    host.run([executable(), "xlat", "doctor"]).stdout,
    /nft delete table inet natkit-natkit0.backstop/,
  );
  assert.equal(await (await startClat(host, ["--prefix", PREFIX])).signal("SIGTERM").ends(), 0);
  assert.equal(rulesOf(host), before);
});
