import assert from "node:assert/strict";
import { chmodSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { hasLinkLocal } from "../../lab/dhcp.ts";
import { BR, countersOf, DMR, startXlat, statusOf } from "../../lab/softwire.ts";
import { reload } from "../../lab/topologies.ts";
import { pcap } from "../../support/captures.ts";
import { eventually } from "../../support/child.ts";
import { executable, mustRun, ROOT, run, scratch } from "../../support/cli.ts";
import { PROMETHEUS_CLIENT, scrape } from "../../support/metrics.ts";
import { testNeeding } from "../../support/needs.ts";
import { leasesOf, SERVER_ADDRESS, serverLab, startLoad, startServer } from "./lab.ts";
import { addressHex, hex, iaNa, iaPd, option, oro, read, relayed, v4, v6 } from "./messages.ts";

const PYTHON = "/usr/bin/python3";
const POOLS = "--prefix-pool 2001:db8:100::/40,length=56 --shared-pool 192.0.2.0/24,psid-length=6";
const CONTAINERS =
  `--type map-t --type map-e --type lw4o6 --rule 2001:db8:100::/40,198.18.0.0/24,16 --dmr ${DMR} --br ${BR}`;

const ASK = `
import socket, sys
client = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
client.bind(("", 547 if sys.argv[1].startswith("0c") else 546))
client.settimeout(float(sys.argv[2]))
socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).sendto(bytes.fromhex(sys.argv[1]), ("ff02::1:2", 547, 0, socket.if_nametoindex("uplink")))
try:
    print(client.recv(65535).hex(), end="")
except TimeoutError:
    pass`;

/** The answer in hexadecimal, if any. It asks once, since a second answer could pass for the next question's. */
const answerWithin = (seconds, { access }, message) =>
  access.must([PYTHON, "-c", ASK, message, `${seconds}`]);
const ask = (lab, message) => answerWithin(30, lab, message) || assert.fail(`no answer to ${message}`);
const linkIsReady = (host, device) => eventually(() => hasLinkLocal(host, device));

async function linkedLab(more = undefined) {
  const lab = await serverLab(more);
  await Promise.all([linkIsReady(lab.access, "uplink"), linkIsReady(lab.provider, "access0")]);
  return lab;
}

/** Runs ISC's client until it is bound. Returns what it told its script, and a function that releases. */
async function dhclient(host, device) {
  const file = (name, text = undefined) => host.lab.files.file(`${device}.${name}`, text);
  const declared = [94, 95, 96].map((code) =>
    `option dhcp6.c${code} code ${code} = string; also request dhcp6.c${code};`
  );
  chmodSync(
    file(
      "script",
      `#!/bin/sh\n[ $reason = BOUND6 ] && env > ${file("new")} && mv ${file("new")} ${
        file("bound")
      }\nexit 0\n`,
    ),
    0o755,
  );
  const files = [
    "-cf",
    file("conf", declared.join("\n")),
    "-sf",
    file("script"),
    "-lf",
    file("leases", ""),
    "-pf",
    file("pid"),
    "--no-pid",
  ];
  const client = host.start(["dhclient", "-6", "-P", "-d", ...files, device]);
  await eventually(() => existsSync(file("bound")), () => client.stderr);
  await client.signal("SIGKILL").closed;
  return {
    ...Object.fromEntries(readFileSync(file("bound"), "utf8").split("\n").map((line) => line.split("="))),
    release: () => host.start(["dhclient", "-6", "-P", "-d", "-r", ...files, device]),
  };
}

testNeeding(
  ["root", "dhclient", "dhcrelay", PROMETHEUS_CLIENT],
  "ISC dhclient gets a prefix and the containers, directly and through two of dhcrelay, and the direct one is routed",
  async () => {
    await using lab = await linkedLab((lab, _, provider) => {
      const [outer, relay, far] = ["outer", "relay", "far"].map((name) => lab.host(name));
      lab.link([outer, "north", "2001:db8:b::2/64"], [provider, "relay0", "2001:db8:b::1/64"]);
      lab.link([relay, "north", "2001:db8:d::2/64"], [outer, "south", "2001:db8:d::1/64"]);
      lab.link([far, "wan", "2001:db8:c::2/64"], [relay, "south", "2001:db8:c::1/64"]);
      return { outer, relay, far };
    });
    const { access, provider, outer, relay, far } = lab;
    await linkIsReady(far, "wan");
    const flags =
      `--interface relay0 --prefix-pool 2001:db8:200::/56,length=56,link=2001:db8:c::/64 ${POOLS} ` +
      `${CONTAINERS} --route-prefixes --preference 255 --metrics 127.0.0.1:9547`;
    let server = await startServer(lab, flags);
    for (const [host, next] of [[outer, "2001:db8:b::1"], [relay, "2001:db8:d::1"]]) {
      for (const device of ["north", "south"]) await linkIsReady(host, device);
      await host.start(`exec dhcrelay -6 -d --no-pid -I -l south -u ${next}%north`).prints(
        /Sending on .*south/,
      );
    }
    const [direct, behind] = await Promise.all([dhclient(access, "uplink"), dhclient(far, "wan")]);
    assert.deepEqual([direct.new_ip6_prefix, behind.new_ip6_prefix], [
      "2001:db8:100::/56",
      "2001:db8:200::/56",
    ]);
    for (const client of [direct, behind]) {
      const decoded = [94, 95, 96].map((code) =>
        JSON.parse(
          mustRun([
            executable(),
            "dhcp",
            "decode",
            "--json",
            "--option",
            `${code}`,
            client[`new_dhcp6_c${code}`],
          ]),
        ).options[0]
      );
      assert.deepEqual([decoded[0].rules[0].rule, decoded[1].dmr, decoded[2].br], [
        "2001:db8:100::/40,198.18.0.0/24,16",
        DMR,
        [BR],
      ]);
    }

    const metrics = await scrape("127.0.0.1:9547", (command) => provider.start(command));
    assert.deepEqual(
      ["leases", "prefix_leases", "prefix_capacity", "ipv4_capacity"].map((name) =>
        metrics[`natkit_dhcp_${name}`]
      ),
      [2, 2, 65537, 256 * 63],
    );
    const listed = mustRun([executable(), "status", "--list", "leases", "--filter", "2001:db8:200::/40"], {
      env: lab.env,
    });
    assert.match(listed, /leases: 2, matching: 1\n.*\n +2001:db8:200::\/56 .* 2001:db8:c::1\/\w+ /);

    const routes = () => provider.must("ip -6 route show metric 547");
    const route = /^2001:db8:100::\/56 via fe80:\S+ dev access0 .*\n$/;
    assert.match(routes(), route);
    provider.must("ip link set access0 down; ip link set access0 up");
    await eventually(() => route.test(routes()));
    const { duid } = statusOf(lab, "access0");
    assert.deepEqual([await server.signal("SIGTERM").ends(), routes()], [0, ""]);
    assert.match(
      mustRun([executable(), "dhcp", "leases"], { env: lab.env }),
      /leased .*\n +2001:db8:100::\/56 .*\n +2001:db8:200::/,
    );
    server = await startServer(lab, flags);
    assert.match(routes(), route);
    assert.equal(statusOf(lab, "access0").duid, duid);
    await linkIsReady(access, "uplink");
    direct.release();
    await eventually(() => routes() === "");
    assert.deepEqual(leasesOf(lab).map(({ leased }) => leased), ["2001:db8:200::/56"]);
  },
);

testNeeding(
  ["root", "tshark", "prlimit", PYTHON],
  "tshark decodes the answers; reloads; a full disk acknowledges nothing",
  async () => {
    await using lab = await linkedLab();
    const example = readFileSync(join(ROOT, "examples/dhcp-server.toml"), "utf8");
    const config = lab.files.file("server.toml", `${example}bind-prefix = "2001:db8::/40"\n`);
    const server = await startServer(lab, `-c ${config}`, [
      "sh",
      "-c",
      'trap "" XFSZ; exec "$@"',
      "sh",
      executable(),
    ]);
    const advertise = ask(lab, v6("solicit", 1, iaPd(), iaNa(), oro(88, 96, 111)));
    const request = (client) => v6("request", client, option(2, read(advertise).options[2]), iaPd());
    const offer = ask(lab, v4("discover", 1, { asks: [90, 137] }));
    const answers = [
      advertise,
      ask(lab, relayed(request(1))),
      offer,
      ask(lab, v4("request", 1, { ...read(offer), source: "2001:db8::7" })),
    ];
    const frameOf = (ports) => (answer) => {
      const length = hex(8 + answer.length / 2, 2);
      return Uint8Array.fromHex(
        `60000000${length}1140${addressHex(SERVER_ADDRESS).repeat(2)}${ports}${length}ffff${answer}`,
      );
    };
    // Not every tshark opens option 87, so what it holds also gets a datagram of its own.
    const inner = answers.slice(2).map((answer) => read(answer).options[87]);
    const frames = [...answers.map(frameOf("02230222")), ...inner.map(frameOf("00430044"))];
    const decoded = mustRun(["tshark", "-n", "-V", "-r", lab.files.file("answers.pcap", pcap(frames))]).split(
      /^Frame /m,
    ).slice(1);
    const expected = [
      [
        /Advertise/,
        /Prefix address: 2001:db8::\n/,
        /NoAddrAvail/,
        /S46 Lightweight 4over6 Container/,
        /BR address: 2001:db8:ffff::1/,
      ],
      [/Relay-reply/, /Message type: Reply/, /Valid lifetime: 7200/],
      [/Message type: .*\(21\)/, /DHCPv4 Message/, /BR address: 2001:db8:ffff::1/, /Binding Prefix Hint/],
      [/DHCPv4 Message/],
      [/DHCP: Offer/, /Your \(client\) IP address: 192\.0\.2\.0/, /PSID-Length: 6\s+PSID: 0400/],
      [/DHCP: ACK/, /Option: \(109\)/, /Lease Time: .*7200/],
    ];
    expected.forEach((patterns, index) =>
      patterns.forEach((pattern) => assert.match(decoded[index], pattern))
    );
    assert.doesNotMatch(decoded.join(), /Malformed|Expert Info \(Error/);

    lab.files.file("server.toml", example.replace("length=56", "length=60"));
    assert.match(await reload(server), /reload failed.*divides 2001:db8::\/56/);
    lab.files.file("server.toml", `${example}lease-time = 900\n`);
    assert.match(await reload(server), /reloaded/);

    mustRun(["prlimit", `--pid=${server.pid}`, "--fsize=0:unlimited"]);
    assert.equal(answerWithin(0.5, lab, request(2)), "");
    await server.prints(/answering nobody until/);
    assert.deepEqual([statusOf(lab, "access0").state, leasesOf(lab).length], ["failing", 2]);
    mustRun(["prlimit", `--pid=${server.pid}`, "--fsize=unlimited"]);
    await server.prints(/can be written again/);
    assert.deepEqual(read(ask(lab, request(2))).prefixes, [["2001:db8:0:100::/56", 900]]);
    assert.equal(leasesOf(lab).length, 3);
  },
);

testNeeding(["root"], "SIGKILL under load loses no lease and gives none twice", async () => {
  await using lab = await serverLab();
  assert.match(run([executable(), "dhcp", "leases"], { env: lab.env }).stderr, /no server has kept leases/);
  let server = await startServer(lab, POOLS);
  const acknowledged = [];
  for (const kind of ["prefix", "ipv4"]) {
    const load = startLoad(lab, kind, 0, 3000);
    const lines = () => load.stdout.split("\n").slice(0, -1);
    for (const progress of [300, 1200]) {
      await eventually(() => lines().length >= progress, () => load.stderr);
      await server.signal("SIGKILL").closed;
      server = await startServer(lab, POOLS);
    }
    assert.equal(await load.ends(), 0, load.stderr);
    acknowledged.push(...lines());
  }
  await server.signal("SIGKILL").closed;
  const stored = leasesOf(lab).map(({ client, leased, psid }) =>
    `${parseInt(client.split("/")[0].slice(-12), 16)} ${leased}${psid === null ? "" : `#${psid}`}`
  );
  assert.deepEqual(stored.sort(), acknowledged.sort());
  assert.equal(new Set(stored.map((line) => line.split(" ")[1])).size, 6000);
});

testNeeding(
  ["root", PYTHON],
  "a BR follows the leases on both datapaths, whichever process is up",
  async () => {
    await using lab = await linkedLab((lab, _, provider) => {
      const host4 = lab.host("host4");
      lab.link([host4, "eth0", "198.51.100.2/24"], [provider, "out", "198.51.100.1/24"]);
      host4.must("ip route add default via 198.51.100.1");
      return { host4 };
    });
    const file = join(lab.env.NATKIT_STATE_DIR, "dhcp-server.sqlite");
    const fixed = lab.files.file("fixed", "2001:db8:a::9,203.0.113.9\n");
    const startBr = (flags) =>
      startXlat(lab.provider, "br0", `br --type lw4o6 --br ${BR} --leases ${file} ${flags}`);
    const bindingsBecome = (count) => eventually(() => statusOf(lab, "br0").bindingCount === count);
    const lease = (client, source) =>
      read(ask(lab, v4("request", client, { ...read(ask(lab, v4("discover", client))), source })));
    const sendTo = ({ address, ports }) =>
      lab.host4.must([
        PYTHON,
        "-c",
        `import socket; socket.socket(2, 2).sendto(b"x", ("${address}", ${ports[2] << 10}))`,
      ]);
    const tunnel = await lab.access.start([
      PYTHON,
      "-uc",
      `import socket\ns = socket.socket(10, 3, 4); print("open")\nwhile True: p, a = s.recvfrom(99); print(a[0], p[22] >> 2)`,
    ]).prints(/open/);
    const reaches = async (lease) => {
      tunnel.stdout = "";
      await eventually(() => (sendTo(lease), tunnel.stdout.includes(`${BR} ${lease.ports[2]}\n`)));
    };

    let br = await startBr("--datapath kernel");
    assert.equal(statusOf(lab, "br0").bindingCount, 0);
    let server = await startServer(lab, POOLS);
    const [one, two] = [lease(1, "2001:db8:a::2"), lease(2, "2001:db8:a::3")];
    await bindingsBecome(2);
    await reaches(one);
    assert.ok(countersOf(lab, "br0").packetsInKernel > 0);
    answerWithin(0.5, lab, v4("release", 2, { ciaddr: two.address, ports: two.ports }));
    await bindingsBecome(1);
    sendTo(two);
    await eventually(() => countersOf(lab, "br0").dropNoBinding > 0);

    await Promise.all([server, br].map((service) => service.signal("SIGKILL").closed));
    await eventually(() => lab.provider.run("ip link show br0").status !== 0);
    br = await startBr(`--datapath userspace --bindings ${fixed}`);
    assert.match(await reload(br), /reloaded.*bindingCount=2/);
    await reaches(one);
    server = await startServer(lab, `${POOLS} --lease-time 4`);
    assert.equal(read(ask(lab, v4("request", 1, { ciaddr: one.address, ports: one.ports }))).kind, "ack");
    await server.signal("SIGKILL").closed;
    await bindingsBecome(1);
    assert.doesNotMatch(lab.provider.must("ip route show dev br0"), /192\.0\.2\./);
    const misuse = run([
      executable(),
      ..."xlat br --type map-e --br 2001:db8::1 --check --leases x".split(" "),
    ]);
    assert.match(misuse.stderr, /leases cannot be used with map-e/);
  },
);

test("the help's examples pass --check, and what that prints reads back the same", () => {
  using files = scratch();
  const examples = [
    ...mustRun([executable(), "dhcp", "server", "--help"]).matchAll(/^ {2}sudo natkit (.*)/gm),
  ];
  assert.equal(examples.length, 2);
  for (const [, example] of examples) {
    const shown = mustRun([executable(), ...example.split(" "), "--check"]);
    assert.equal(
      mustRun([executable(), "dhcp", "server", "--check", "-c", files.file("shown.toml", shown)]),
      shown,
    );
  }
});
