// What needs a real network besides a NAT: DNS, TLS and credentials against coturn, time, and tshark.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { DEFAULT_SERVERS } from "../../lib/stun/probe/servers.ts";
import {
  acceptsOn,
  addIpv6,
  applyRules,
  finish,
  listensOn,
  natLab,
  OWN_SERVER,
  PATIENT,
  ROUTERS,
  SERVER6,
  SERVERS,
  startCoturn,
  startStund,
} from "../lab/nat_lab.ts";
import { startNatkit } from "../lab/topologies.ts";
import { makeCertificate } from "../support/certificates.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, NATKIT, onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const [OURS] = SERVERS.natkit;
const DUAL_STACK_SERVER = [...OWN_SERVER, "--listen", SERVER6[0], "--alternate", SERVER6[1]];

async function jsonOf(host, command) {
  const { stdout, stderr } = await finish(host, [...command, "--json"]);
  assert.ok(stdout, stderr);
  return JSON.parse(stdout);
}

/** Repeats a command whose own timing a pause can upset, until `isRight(child)`. */
async function repeatUntil(host, command, isRight) {
  let child;
  await eventually(
    async () => isRight(child = await finish(host, command)),
    () => `${isRight} of:\n${child.stdout}${child.stderr}`,
  );
  return child;
}

/** Starts dnsmasq with these options, and returns the words that make a command use it. */
async function startDns(lab, options) {
  const [address] = SERVERS.spare;
  const flags = [
    "--no-daemon",
    "--conf-file=/dev/null",
    "--no-resolv",
    "--no-hosts",
    "--bind-interfaces",
    "--local=/#/",
  ];
  lab.internet.start(["dnsmasq", ...flags, `--listen-address=${address}`, ...options]);
  await listensOn(lab.internet, `${address}:53`);
  const file = lab.files.file("resolv.conf", `nameserver ${address}\n`);
  return ["unshare", "--mount", "sh", "-ec", `mount --bind ${file} /etc/resolv.conf; exec "$@"`, "sh"];
}

testNeeding(
  ["root", "nft", "dnsmasq", "openssl"],
  "default servers, both families, SRV records, TLS names and NAT64",
  async () => {
    await using lab = await natLab(["portRestrictedCone"]);
    const home = lab.homes.portRestrictedCone;
    const ipv6 = addIpv6(lab, home);
    const { cert, key } = makeCertificate(lab.files, "server", "DNS:example.test");
    const [dead, , capable] = DEFAULT_SERVERS.map((server) => server.split(":")[0]);
    const [withDns] = await Promise.all([
      startDns(lab, [
        `--host-record=${dead},${SERVERS.spare[1]}`,
        `--host-record=${capable},${OURS},${SERVER6[0]}`,
        `--host-record=host.example.test,other.test,${OURS}`,
        "--host-record=ipv4only.arpa,192.0.0.170,2001:db8:64:c000:0:aa00::",
        `--srv-host=_stun._udp.example.test,${dead},3478,1`,
        "--srv-host=_stun._udp.example.test,host.example.test,3479,2",
        "--srv-host=_stuns._tcp.example.test,host.example.test,5349",
      ]),
      startNatkit(lab.internet, [...DUAL_STACK_SERVER, "--cert", cert, "--pkey", key]),
    ]);
    const stun = (...args) => [...withDns, ...NATKIT, "stun", ...args, ...PATIENT];
    const [report, text, bySrv, overTls, probedOverTls, wrongName, noName] = await Promise.all([
      jsonOf(home.client, stun("probe")),
      finish(home.client, [...withDns, executable(), "stun-client", "probe", ...PATIENT]),
      jsonOf(home.client, stun("bind", "stun:example.test")),
      jsonOf(home.client, stun("bind", "stuns:example.test", "--ca", cert)),
      jsonOf(home.client, stun("probe", "stuns:example.test", "--ca", cert)),
      finish(home.client, stun("bind", "stuns:other.test", "--ca", cert)),
      finish(home.client, stun("bind", "absent.test")),
    ]);
    assert.deepEqual([report.ipv4.classicType, report.ipv6.classicType], [
      "port-restricted-cone",
      "open-internet",
    ]);
    assert.ok(report.ipv6.mappedAddress.startsWith(`[${ipv6}]:`) && report.ipv4.rttMs >= 0);
    assert.deepEqual(report.nat64Prefixes, ["2001:db8:64::/48"]);
    assert.match(
      text.stdout,
      /^IPv4\n.*port-restricted-cone.*^IPv6\n.*open-internet.*^NAT64\n.*^Verdict\n.*usually connect directly/ms,
    );
    assert.deepEqual([bySrv.server, overTls.server, overTls.transport], [
      `${OURS}:3479`,
      `${OURS}:5349`,
      "tls",
    ]);
    assert.deepEqual([probedOverTls.ipv4.nat, probedOverTls.ipv4.tcp, probedOverTls.ipv4.classicType], [
      true,
      true,
      "unknown",
    ]);
    assert.match(wrongName.stderr, /certificate that is not accepted/);
    assert.match(noName.stderr, /"absent.test" has no address in DNS/);
    assert.deepEqual([wrongName.status, noName.status], [1, 1]);
  },
);

testNeeding(
  ["root", "nft", "turnserver", "stund", "openssl"],
  "bind against coturn with credentials and TLS, and against stund",
  async () => {
    await using lab = await natLab(["fullCone"]);
    const { client, address } = lab.homes.fullCone;
    const [[coturn], [stund, stundOther]] = [SERVERS.coturn, SERVERS.stund];
    const { cert, key } = makeCertificate(lab.files, "coturn", `IP:${coturn}`);
    const users = ["--secure-stun", "--lt-cred-mech", "--realm=example.org", "--user=alice:wonderland"];
    await Promise.all([
      startCoturn(lab.internet, [...users, `--cert=${cert}`, `--pkey=${key}`]),
      startStund(lab.internet),
    ]);
    await acceptsOn(lab.internet, `${coturn}:3478`, `${coturn}:5349`);
    const bind = (...args) => [...NATKIT, "stun", "bind", ...args];
    const [wrong, classic, ...results] = await Promise.all([
      finish(client, bind(coturn, "--user", "alice:guess")),
      jsonOf(client, bind(stund, "--classic", "--change", "both")),
      ...[["--fingerprint"], ["--transport", "tcp"], ["--transport", "tls", "--ca", cert]]
        .map((flags) => jsonOf(client, bind(coturn, "--user", "alice:wonderland", ...flags))),
    ]);
    assert.deepEqual(
      results.map((
        { transport, authenticated, mappedAddress },
      ) => [transport, authenticated, mappedAddress.split(":")[0]]),
      ["udp", "tcp", "tls"].map((transport) => [transport, true, address]),
    );
    assert.match(wrong.stderr, /answered 401/);
    assert.deepEqual([classic.answeredFrom, classic.otherAddress, classic.nat], [
      `${stundOther}:3479`,
      `${stundOther}:3479`,
      true,
    ]);
  },
);

testNeeding(
  ["root", "nft", "stund"],
  "an ALG, an unreachable alternate, the lifetime, and a change while watching",
  async () => {
    await using lab = await natLab(["alg", "portRestrictedCone", "symmetric", "fullCone"]);
    const { alg, portRestrictedCone: forgetful, symmetric: watched, fullCone } = lab.homes;
    forgetful.router.sysctl({
      "netfilter/nf_conntrack_udp_timeout": 3,
      "netfilter/nf_conntrack_udp_timeout_stream": 3,
    });
    const [spare, spareOther] = SERVERS.spare;
    await Promise.all([
      startNatkit(lab.internet, OWN_SERVER),
      startNatkit(lab.internet, ["stun", "server", "--listen", spare, "--alternate", spareOther], [
        executable(),
      ]),
      startStund(lab.internet),
    ]);
    applyRules(lab.internet, [
      `chain i { type filter hook input priority 0; ip daddr ${spareOther} drop; }`,
      `chain o { type filter hook output priority 0; ip saddr ${spareOther} drop; }`,
    ]);
    const probe = (...args) => [...NATKIT, "stun", "probe", ...args];

    const watchChange = async () => {
      const watcher = await watched.client.start(
        probe(OURS, "--watch", "--interval", "0.1", ...PATIENT),
      ).prints(/Watching/);
      watched.router.must("ip address add 192.0.2.200 dev wan");
      lab.internet.must(`ip route add 192.0.2.200 via ${watched.address}`);
      applyRules(watched.router, ROUTERS.fullCone("192.0.2.200", watched.local));
      await watcher.prints(/ipv4.classicType: symmetric -> full-cone/);
      assert.match(watcher.stdout, new RegExp(`Z ipv4.publicAddress: ${watched.address} -> 192.0.2.200`));
      assert.equal(await watcher.signal("SIGINT").ends(), 0);
    };
    const timeLifetime = async (server) => {
      // A pause of either end adds to a silence, which the router's 3 seconds leave little room for.
      const { stderr } = await repeatUntil(
        forgetful.client,
        probe(server, "--lifetime", "--json"),
        ({ stdout }) => {
          const { atLeastSeconds, atMostSeconds } = JSON.parse(stdout).ipv4.lifetime ?? {};
          return atLeastSeconds >= 1 && atLeastSeconds <= 3 && atMostSeconds >= 3 && atMostSeconds <= 4;
        },
      );
      assert.match(stderr, /IPv4 lifetime: open after 1 s idle/);
    };
    const [rewritten, halfServer] = await Promise.all([
      jsonOf(alg.client, probe(OURS, ...PATIENT)),
      jsonOf(fullCone.client, probe(spare, ...PATIENT)),
      timeLifetime(OURS),
      timeLifetime(SERVERS.stund[0]),
      watchChange(),
    ]);
    assert.deepEqual([rewritten.ipv4.alg, rewritten.ipv4.publicAddresses], [true, [alg.address]]);
    assert.deepEqual([halfServer.ipv4.mapping, halfServer.ipv4.filtering, halfServer.ipv4.classicType], [
      "unknown",
      "unknown",
      "unknown",
    ]);
  },
);

testNeeding(
  ["root", "nft"],
  "a wildcard answers from the address that was asked, in both families",
  async () => {
    await using lab = await natLab(["open"]);
    const home = lab.homes.open;
    addIpv6(lab, home);
    const server = await startNatkit(lab.internet, [
      "stun",
      "server",
      "--listen",
      "0.0.0.0",
      "--listen",
      "::",
    ], [executable()]);
    // Neither is the address of an interface, and both come after the start.
    lab.internet.must("ip route add local 198.18.0.0/24 dev lo; ip route add local 2001:db8:77::/64 dev lo");
    // The client's socket is connected, so it would not hear an answer from any other address.
    const addresses = [...SERVERS.natkit, ...SERVER6, "198.18.0.9", "2001:db8:77::9"];
    const results = await Promise.all(
      addresses.map((address) => jsonOf(home.client, [executable(), "stun", "bind", address])),
    );
    assert.deepEqual(results.map(({ nat }) => nat), addresses.map(() => false));
    assert.doesNotMatch(server.stderr, /warning/);
    assert.equal(await server.signal("SIGTERM").ends(), 0);
  },
);

testNeeding(
  ["root", "nft", "tshark", "openssl"],
  "tshark decodes all that we send, and flags none of it",
  async () => {
    await using lab = await natLab(["symmetric"]);
    const home = lab.homes.symmetric;
    addIpv6(lab, home);
    // tshark gives none of these ports to a traceroute or another protocol, which it would try before RFC 3489.
    home.client.must("echo 50000 54000 > /proc/sys/net/ipv4/ip_local_port_range");
    const capture = lab.files.file("stun.pcapng");
    const [spare, guarded] = SERVERS.spare;
    const program = [executable()];
    const { cert, key } = makeCertificate(lab.files, "server", `IP:${OURS}`);
    const [dumper] = await Promise.all([
      home.client.start([
        "dumpcap",
        "-i",
        "eth0",
        "-f",
        "portrange 3478-3479 or port 5351 or port 9 or ip[6:2] & 0x1fff != 0",
        "-w",
        capture,
      ]).prints(/File: /),
      home.router.start([...onThisRuntime("tests/lab/nat_pmp_gateway.ts"), "192.168.1.1", "100.64.9.9"])
        .prints(/listening/),
      startNatkit(
        lab.internet,
        [...DUAL_STACK_SERVER, "--software", "natkit", "--cert", cert, "--pkey", key],
        program,
      ),
      startNatkit(lab.internet, [
        "stun",
        "server",
        "--listen",
        spare,
        "--user",
        "a:b",
        "--short-term",
        "--redirect",
        OURS,
      ], program),
      startNatkit(lab.internet, [
        "stun",
        "server",
        "--listen",
        guarded,
        "--user",
        "a:b",
        "--realm",
        "example.org",
        "--userhash",
      ], program),
    ]);
    const stun = (...args) => [...program, "stun", ...args];
    const findings = [
      /Filtering +address-and-port-dependent/,
      /Carrier-grade NAT +likely.*outside address is 100.64.9.9/s,
      /Router +192.168.1.1: PCP no, NAT-PMP yes, UPnP no reply/,
    ];
    await Promise.all([
      // These two wait for their timeouts, which are therefore short.
      repeatUntil(
        home.client,
        stun("probe", OURS, SERVER6[0], "--timeout", "0.8"),
        ({ stdout }) => findings.every((finding) => finding.test(stdout)),
      ),
      repeatUntil(
        home.client,
        stun("bind", spare, "--user", "a:b", "--short-term", "--timeout", "0.3"),
        ({ stderr }) => stderr.includes(`${OURS}:3478`),
      ),
      ...[
        [OURS, "--classic"],
        [OURS, "--shared-secret", "--ca", cert],
        [OURS, "--transport", "tcp", "--fingerprint"],
        [OURS, "--padding", "2000"],
        [guarded, "--user", "a:b"],
        [guarded, "--classic"],
        [guarded, "--user", "a:b", "--change", "port"],
      ].map((args) => finish(home.client, stun("bind", ...args))),
    ]);
    // dumpcap drops what it has not read when it ends. Once this is in the file, so is all before it.
    home.client.must(["bash", "-c", `echo the last packet >/dev/udp/${OURS}/9`]);
    await eventually(() => readFileSync(capture).includes("the last packet"));
    await dumper.signal("SIGTERM").ends();

    const fields = ["_ws.col.Protocol", "_ws.expert.severity", "_ws.expert.message", "stun.att.type"].flatMap(
      (name) => ["-e", name],
    );
    const rows = mustRun([
      "tshark",
      "-r",
      capture,
      "-d",
      "udp.port==3479,stun",
      "-Y",
      "(udp && udp.dstport != 9) || stun",
      "-T",
      "fields",
      ...fields,
    ]).trimEnd()
      .split("\n").map((row) => row.split("\t"));
    assert.deepEqual([...new Set(rows.map(([protocol]) => protocol))].sort(), [
      "CLASSIC-STUN",
      "NAT-PMP",
      "PCP v2",
      "STUN",
    ]);
    // Finding the first routers takes low TTLs, on which tshark remarks without calling them a fault.
    assert.deepEqual(
      rows.filter(([, severity, message]) => severity && !/^"Time To Live" only \d$/.test(message)),
      [],
    );
    const types = new Set(rows.flatMap(([, , , list = ""]) => list.split(",").map(Number)));
    for (
      const type of [0x03, 0x08, 0x0a, 0x1c, 0x1d, 0x1e, 0x26, 0x27, 0x8002, 0x8023, 0x8028, 0x802c]
    ) assert.ok(types.has(type), `attribute ${type}`);
  },
);
