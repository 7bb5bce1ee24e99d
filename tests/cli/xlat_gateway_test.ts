// What `xlat siit` does to the host it runs on, here a lab namespace.
import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { directLab, HOST4, HOST6, PREFIX, SIIT, startNatkit } from "../lab/topologies.ts";
import { assertPings, inward, outward, peer } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const LIVE = ["root", "ping"];

const hostState = (host) =>
  host.must(`ip -o link | cut -d: -f2; ip -4 route; ip -6 route | grep -v '^fe80'
    cd /proc/sys/net; grep -rs . ipv4/ip_forward ipv4/conf ipv6/conf | sort`);

const routesInto = (host, device = "natkit0") =>
  host.must(`ip -4 route show dev ${device}; ip -6 route show dev ${device}`).trim().split("\n").map((line) =>
    line.split(" ")[0]
  );

function assertFails(result, status, cause, remedy) {
  const [first, second, ...rest] = result.stderr.trimEnd().split("\n").filter((line) =>
    !/^\d{4}-/.test(line)
  );
  assert.deepEqual([result.status, result.stdout, rest], [status, "", []], result.stderr);
  assert.match(first, cause);
  assert.match(second, remedy);
}

for (const signal of ["SIGINT", "SIGTERM"]) {
  testNeeding(LIVE, `one command sets the gateway up, and ${signal} leaves it as it was`, async () => {
    await using lab = await directLab();
    lab.gateway.sysctl({ "ipv4/conf/lan4/forwarding": 1, "ipv4/conf/all/accept_redirects": 0 });
    const before = hostState(lab.gateway);
    const natkit = await startNatkit(lab.gateway, [...SIIT, "--route", "203.0.113.0/24"]);
    assert.deepEqual(routesInto(lab.gateway), ["192.0.0.8", "192.0.2.10", "203.0.113.0/24", PREFIX]);
    assertPings(outward(lab));
    const [socket] = readdirSync(lab.env.NATKIT_RUN_DIR).filter((name) => name.endsWith(".sock"));
    assert.equal(statSync(join(lab.env.NATKIT_RUN_DIR, socket)).mode & 0o777, 0o600);

    assert.equal(await natkit.signal(signal).ends(), 0);
    assert.equal(natkit.stdout, "");
    assert.equal(hostState(lab.gateway), before);
    assert.deepEqual(readdirSync(lab.env.NATKIT_RUN_DIR), []);
  });
}

testNeeding(
  LIVE,
  "after SIGKILL it starts again, and then puts back what the killed one changed",
  async () => {
    await using lab = await directLab();
    const before = hostState(lab.gateway);
    await (await startNatkit(lab.gateway)).signal("SIGKILL").ends();
    assert.deepEqual(lab.services(), []);
    const natkit = await startNatkit(lab.gateway);
    assertPings(inward(lab));
    await natkit.signal("SIGTERM").ends();
    assert.equal(hostState(lab.gateway), before);
    assert.deepEqual(readdirSync(lab.env.NATKIT_RUN_DIR), []);
  },
);

testNeeding(LIVE, "of two translators on one host, the last to stop turns forwarding off", async () => {
  await using lab = await directLab();
  const before = hostState(lab.gateway);
  const first = await startNatkit(lab.gateway, [
    "xlat",
    "siit",
    "--prefix",
    "64:ff9b::/96",
    "--tun",
    "other0",
  ]);
  const second = await startNatkit(lab.gateway);
  assert.deepEqual(lab.services().map(({ kind, name, pid }) => [kind, name, pid]), [
    ["xlat", "natkit0", second.pid],
    ["xlat", "other0", first.pid],
  ]);
  await first.signal("SIGTERM").ends();
  assertPings(outward(lab));
  await second.signal("SIGTERM").ends();
  assert.equal(hostState(lab.gateway), before);
});

testNeeding(LIVE, "a default route from router advertisements survives, and is still renewed", async () => {
  await using lab = await directLab();
  const advertise = (lifetime) => lab.host6.must(peer("advertiseRouter", { device: "eth0", lifetime }));
  const expiry = () =>
    Number(/proto ra .*expires (\d+)/.exec(lab.gateway.must("ip -6 route show default"))?.[1]);
  advertise(1000);
  await eventually(() => expiry() > 900);
  const natkit = await startNatkit(lab.gateway);
  assert.ok(expiry() > 900);
  advertise(5000);
  await eventually(() => expiry() > 4900);
  await natkit.signal("SIGTERM").ends();
  assert.ok(expiry() > 4900);
});

testNeeding(LIVE, "--no-routes installs none, and --check touches nothing", async () => {
  await using lab = await directLab();
  const before = hostState(lab.gateway);
  lab.gateway.must([...NATKIT, ...SIIT, "--check"]);
  assert.equal(hostState(lab.gateway), before);
  await startNatkit(lab.gateway, [...SIIT, "--no-routes", "--tun", "six.4", "--workers", "3"]);
  assert.deepEqual(routesInto(lab.gateway, "six.4"), [""]);
  assert.match(lab.gateway.must("ip -d link show six.4"), /vnet_hdr on multi_queue numqueues 3/);
});

testNeeding(
  LIVE,
  "SIGHUP changes mappings and routes without losing a packet; a bad file changes nothing",
  async () => {
    await using lab = await directLab();
    const config = (...lines) =>
      lab.files.file("natkit.toml", [`prefix = "${PREFIX}"`, 'eam-file = "eams"', ...lines].join("\n"));
    const eams = (...others) =>
      lab.files.file(
        "eams",
        [HOST6.translated, ...others].map((ipv4) => `${ipv4}=2001:db8:6::${ipv4.slice(8)}`).join("\n"),
      );
    eams("192.0.2.11");
    const natkit = await startNatkit(lab.gateway, ["xlat", "siit", "-c", config()]);
    const reload = async (expected) => {
      natkit.stderr = "";
      await natkit.signal("SIGHUP").prints(expected);
    };
    assertPings(outward(lab));
    const ping = lab.host6.start(["ping", "-n", "-c", "1000", "-w", "25", "-i", "0.002", HOST4.translated]);

    eams("192.0.2.12");
    config("ipv6-mtu = 9000");
    for (let round = 0; round < 10; round++) await reload(/reloaded/);
    assert.match(lab.gateway.must("ip link show natkit0"), /mtu 9000/);
    lab.host6.must("ip address add 2001:db8:6::12/64 dev eth0 preferred_lft 0");
    assertPings({ client: lab.host4, target: "192.0.2.12" });

    eams("192.0.2.13", "192.0.2.300");
    await reload(/keeping the old settings: .*eams line 3: "192.0.2.300"/);
    lab.gateway.must("ip route add 192.0.2.14 dev lan4");
    eams("192.0.2.13", "192.0.2.14");
    await reload(/keeping the old settings: 192.0.2.14\/32 is already routed/);
    eams();
    config('tun = "other0"');
    await reload(/keeping the old settings: tun cannot change/);

    assert.deepEqual(routesInto(lab.gateway), ["192.0.0.8", "192.0.2.10", "192.0.2.12", PREFIX]);
    const [{ eamCount, counters }] = lab.services();
    assert.deepEqual([eamCount, counters.reloads, counters.reloadsRefused], [2, 10, 3]);
    await ping.ends();
    // By the kernel's counts, since a burst of replies can overflow ping's own socket.
    const echoes = () => lab.host6.must("grep -E 'Icmp6(InEchoReplies|OutEchos)' /proc/net/snmp6");
    await eventually(() => {
      const [answered, sent] = echoes().match(/\d+$/gm).map(Number);
      return sent >= 1000 && answered === sent;
    }, echoes);
  },
);

testNeeding(
  LIVE,
  "--explain describes live packets, and a zero-checksum fragment is logged with its ports",
  async () => {
    await using lab = await directLab();
    // Of two workers, the one with the reply may report first.
    const explaining = await startNatkit(lab.gateway, [...SIIT, "--explain", "--json", "--workers", "1"]);
    assertPings(inward(lab));
    await explaining.prints(/"packet":4/);
    await explaining.signal("SIGTERM").ends();
    const [ready, first, ...rest] = explaining.stdout.trimEnd().split("\n").map((line) => JSON.parse(line));
    assert.deepEqual([ready.event, rest.at(-1).event, rest.at(-1).counters.packets4to6], [
      "ready",
      "stopped",
      2,
    ]);
    assert.equal(first.reason, "source by prefix, destination by eam");

    const natkit = await startNatkit(lab.gateway);
    lab.host4.must(
      peer("udpSource", { address: HOST6.translated, port: 53, bytes: 3000, noChecksum: true, noDf: true }),
    );
    await natkit.prints(/dropped UDP 198\.51\.100\.2:\d+ > 192\.0\.2\.10:53: the UDP checksum is zero/);
  },
);

testNeeding(LIVE, "idle, its packet workers are never scheduled", async () => {
  await using lab = await directLab();
  const natkit = await startNatkit(lab.gateway, [...SIIT, "--workers", "2"], [executable()]);
  assertPings(outward(lab));
  // Other threads come and go, and cat passes over one that has just gone.
  const sleepers = () =>
    run(["sh", "-c", `cat /proc/${natkit.pid}/task/*/status`]).stdout.split(/^Name:\t/m)
      .filter((status) => status.startsWith("Worker"))
      .map((status) => status.match(/ctxt_switches:\s+\d+/g).join());
  await eventually(async () => {
    const before = sleepers();
    await sleep(1000);
    return before.length === 2 && sleepers().join() === before.join();
  });
});

testNeeding(
  [...LIVE, "setpriv"],
  "each obstacle gets its cause and its remedy, and changes nothing",
  async () => {
    await using lab = await directLab();
    const { gateway } = lab;
    const attempt = (wrapper, ...flags) => gateway.run([...wrapper, ...NATKIT, ...SIIT, ...flags]);
    const afterMounting = (mount) => ["unshare", "--mount", "sh", "-ec", `${mount}; exec "$@"`, "sh"];
    gateway.must("ip route add 203.0.113.0/24 dev lan4");
    const before = hostState(gateway);

    assertFails(
      attempt(["setpriv", "--bounding-set=-net_admin"]),
      1,
      /operation not permitted/,
      /sudo.*CAP_NET_ADMIN/,
    );
    assertFails(
      attempt(afterMounting("mount -t tmpfs none /dev/net")),
      1,
      /\/dev\/net\/tun: no such file/,
      /modprobe tun/,
    );
    assertFails(attempt([], "--tun", "lan4"), 1, /lan4 is in use/, /--tun/);
    assertFails(
      attempt([], "--route", "203.0.113.0/24"),
      1,
      /203.0.113.0\/24 is already routed/,
      /--no-routes/,
    );
    assertFails(
      attempt(afterMounting("mount --bind -o ro /proc/sys /proc/sys")),
      1,
      /cannot set net.ipv4.ip_forward=1/,
      /--sysctl/,
    );
    assertFails(attempt(["env", "NATKIT_RUN_DIR=/dev/null/run"]), 1, /\/dev\/null\/run/, /NATKIT_RUN_DIR/);
    assert.equal(hostState(gateway), before);

    const natkit = await startNatkit(gateway);
    assertFails(attempt([]), 1, /natkit0 is in use/, /--tun/);
    assertPings(outward(lab));
    gateway.must("ip link delete natkit0");
    await natkit.ends();
    assertFails(natkit, 1, /natkit0 was deleted/, /again/);
    assert.equal(hostState(gateway), before);
  },
);
