import assert from "node:assert/strict";
import { chmodSync } from "node:fs";
import { directLab, HOST4, PREFIX, routedLab, SIIT, startNatkit } from "../lab/topologies.ts";
import { assertPings, outward } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

/** Mostly the executable, which starts several times faster than the source. */
function doctor(host, program = [executable()]) {
  const { status, stdout, stderr } = host.run([...program, "xlat", "doctor", "--json"]);
  assert.equal(stderr, "");
  const { findings } = JSON.parse(stdout);
  const faults = findings.filter(({ result }) => result === "fault");
  assert.equal(status, faults.length > 0 ? 1 : 0);
  return { findings, faults, of: (name) => findings.filter(({ check }) => check === name) };
}

const assertSilent = ({ client, target }) =>
  assert.notEqual(client.run(`ping -n -c 1 -W 0.1 ${target}`).status, 0);

/** Pings in vain until the translator has counted a drop, which is what the doctor goes by. */
const provokeDrop = (lab, way, counter) =>
  eventually(() => {
    assertSilent(way);
    return lab.services()[0].counters[counter] > 0;
  }, () => counter);

/** Each fault matches its pattern, and the path works only once the last of their fixes has taken effect. */
async function assertCures(host, way, patterns, takeEffect = () => {}) {
  const { faults } = doctor(host);
  const said = faults.map(({ check, message }) => `${check}: ${message}`);
  assert.equal(said.length, patterns.length, said.join("\n"));
  for (const [index, { fix }] of faults.entries()) {
    assert.match(said[index], patterns[index]);
    assertSilent(way);
    host.must(fix.join("\n"));
  }
  await takeEffect();
  assertPings(way);
}

const DOCKER = `iptables-nft-restore <<END
*filter
:FORWARD DROP
:DOCKER-USER -
:DOCKER -
-A FORWARD -j DOCKER-USER
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -o docker0 -j DOCKER
-A FORWARD -i docker0 ! -o docker0 -j ACCEPT
-A DOCKER-USER -j RETURN
COMMIT
END`;

testNeeding(
  ["root", "ping", "nft", "iptables-nft", "ip6tables-legacy", "sysctl"],
  "doctor finds what was broken around a translator, and its fixes mend it",
  async () => {
    await using lab = await directLab();
    const { gateway, host4 } = lab;
    const translator = await startNatkit(gateway, [...SIIT, "--workers", "1"], [executable()]);
    gateway.must(`sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0
      ip route delete ${PREFIX}
      ${DOCKER}
      ip6tables-legacy -A FORWARD -j REJECT
      nft 'table inet wall { set lans { type ifname; elements = { lan4, lan6 }; }
        chain forward { type filter hook forward priority 0; policy drop; ct state vmap { established: accept, invalid: drop }
          iifname @lans oifname @lans accept; }; }
        table ip asleep { flags dormant; chain forward { type filter hook forward priority 0; policy drop; }; }'`);
    await assertCures(gateway, outward(lab), [
      /^forwarding: IPv4 forwarding is off/,
      /^forwarding: IPv6 forwarding is off/,
      /^routes-in: 2001:db8:64::\/96 is not routed into natkit0/,
      /^firewall: .* iptables-nft, set up by Docker, drops the IPv4 traffic/,
      /^firewall: .* inet wall forward drops the IPv4 and IPv6 traffic/,
      /^firewall: .* ip6tables-legacy drops the IPv6 traffic/,
    ]);
    assert.deepEqual(doctor(gateway, NATKIT).findings.filter(({ result }) => result !== "ok"), []);

    gateway.must("ip route delete 192.0.2.10; ip link set lan4 down");
    await assertCures(gateway, outward(lab), [
      /^routes-in: Routes that natkit made/,
      /^routes-onward: No IPv4 route/,
    ], () => translator.prints(/reloaded/));

    // The lab's hosts share a run directory, so this one sees the gateway's control socket.
    const elsewhere = host4.run([executable(), "xlat", "doctor"]).stdout;
    assert.match(elsewhere, /warning +translator: No natkit translator runs in this network namespace/);
    assert.match(elsewhere, /FAULT +forwarding: IPv4 .*\n +(sudo )?sysctl -w net.ipv4.ip_forward=1\n/);
    assert.match(elsewhere, /not checked +well-known-prefix/);

    // Another user may be unable to read this checkout.
    chmodSync(lab.files.path, 0o755);
    // Not by this process: a child that another thread forks meanwhile would keep the file busy.
    gateway.must(["cp", executable(), lab.files.file("natkit")]);
    const asNobody = doctor(gateway, ["setpriv", "--reuid=65534", lab.files.file("natkit")]);
    assert.deepEqual(asNobody.faults, []);
    for (const check of ["translator", "firewall"]) {
      assert.deepEqual(asNobody.of(check).map(({ result, message }) => [result, /sudo/.test(message)]), [[
        "unchecked",
        true,
      ]]);
    }
  },
);

testNeeding(
  ["root", "ping", "nft", "sysctl"],
  "doctor mends a TAYGA set-up: routes, rp_filter and the well-known prefix",
  async () => {
    await using lab = await routedLab();
    const { gateway } = lab;
    const conf = lab.files.file(
      "tayga.conf",
      "tun-device nat64\nipv4-addr 192.0.2.1\nprefix 64:ff9b::/96\nmap 192.0.2.10 2001:db8:6::10\nworkers 1\nwkpf-strict yes\n",
    );
    const way = { client: lab.host6, target: `64:ff9b::${HOST4.own}` };
    gateway.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
    gateway.must(
      "ip tuntap add nat64 mode tun; ip route add 2001:db8:9::/64 via 2001:db8:5::2; ip route delete 2001:db8:6::/64",
    );
    await startNatkit(gateway, ["xlat", "-c", conf], [executable()]);
    const mend = (patterns, wellKnownResult) => {
      const { faults, of } = doctor(gateway);
      assert.equal(of("well-known-prefix")[0].result, wellKnownResult);
      assert.equal(faults.length, patterns.length, JSON.stringify(faults));
      faults.forEach(({ message }, index) => assert.match(message, patterns[index]));
      assertSilent(way);
      return faults.flatMap(({ fix }) => fix).join("\n");
    };
    gateway.must(
      mend([/nat64 is down/, /64:ff9b::\/96 is not routed/, /192.0.2.10\/32 is not routed/], "warning"),
    );
    await provokeDrop(lab, way, "dropNonGlobalAddress");
    await gateway.start(
      mend([/2001:db8:6::10\/128 have no route onward/, /may not carry private/], "fault").replace(
        /^env/m,
        "exec env",
      ),
    )
      .prints(/ ready: /);
    assertPings(way);

    // Replies still find the device, by a mark that the reverse-path check does not see.
    gateway.must(
      `ip route delete 192.0.2.10; ip route add 192.0.2.0/24 dev nat64 table 7; ip rule add fwmark 7 table 7
    nft 'table ip marks { chain in { type filter hook prerouting priority mangle; iifname lan4 mark set 7; }; }'
    sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.lan4.rp_filter=2`,
    );
    await assertCures(gateway, way, [/^reverse-path: rp_filter drops what leaves nat64 from .*192.0.2.10/]);
    assert.equal(gateway.must("sysctl -n net.ipv4.conf.lan6.rp_filter"), "1\n");
  },
);

testNeeding(
  ["root", "ping", "nft"],
  "doctor tells a NAT64 that refuses its uplink side how to allow it",
  async () => {
    await using lab = await directLab();
    const { gateway } = lab;
    gateway.must(
      "ip -6 route add default via 2001:db8:6::10; ip route add default via 198.51.100.2; sysctl -w net.ipv4.conf.all.rp_filter=1",
    );
    await startNatkit(gateway, ["xlat", "nat64", "--prefix", PREFIX, "--workers", "1"], [executable()]);
    await provokeDrop(lab, outward(lab), "dropFromUplink");
    const [found, ...rest] = doctor(gateway).findings.filter(({ result }) => result !== "ok");
    assert.deepEqual([found.result, rest], ["fault", []]);
    assert.match(found.fix.at(-1), / --allow 2001:db8:6::\/64$/);
    await gateway.start(found.fix.join("\n").replace(/^env/m, "exec env")).prints(/ ready: /);
    assertPings(outward(lab));
  },
);

testNeeding(["root", "ping", "nft"], "doctor's --allow keeps the sources that a file allows", async () => {
  await using lab = await directLab();
  const { gateway } = lab;
  gateway.must("ip -6 route add default via 2001:db8:6::10; ip route add default via 198.51.100.2");
  const file = lab.files.file(
    "nat64.toml",
    `prefix = "${PREFIX}"\nworkers = 1\nallow = ["2001:db8:7::/64"]\n`,
  );
  await startNatkit(gateway, ["xlat", "nat64", "-c", file], [executable()]);
  await provokeDrop(lab, outward(lab), "dropFromUplink");
  assert.match(
    doctor(gateway).faults.find(({ check }) => check === "drops").fix.at(-1),
    / --allow 2001:db8:6::\/64 --allow 2001:db8:7::\/64$/,
  );
});
