import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { pcap, readRawPcap } from "../support/captures.ts";
import { Child } from "../support/child.ts";
import { mustRun, NATKIT, natkit, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { comparable, concat, echo, filler, icmp, ipv4, ipv6, tcp, udp } from "../support/packets.ts";
import { IN4, IN6, OPTIONS, OUT4, OUT6 } from "../xlat/fixture.ts";

const SIIT = [
  "xlat",
  "siit",
  "--prefix",
  OPTIONS.prefix,
  "--eam",
  OPTIONS.eam[0],
  "--ipv4-addr",
  OPTIONS.ipv4Addr,
];
const EXPIRING = ipv4({ ...IN4, ttl: 1 }, echo());
const ethernet = (etherType, packet) => concat(filler(12), etherType, packet, [0, 0, 0, 0]);
const CAPTURE = pcap([
  ethernet([8, 0], ipv4(IN4, udp())),
  ethernet([8, 6], filler(28)),
  ethernet([0x81, 0, 0, 9, 0x86, 0xdd], ipv6(OUT6, tcp())),
  ethernet([8, 0], EXPIRING),
], { linkType: 1 });

test("a capture is translated with its times, generated ICMP included, the same every time", () => {
  using files = scratch();
  const args = [
    ...SIIT,
    "--read",
    files.file("in.pcap", CAPTURE),
    "--write",
    files.file("out.pcap"),
    "--json",
  ];
  const { packetsIn, packetsOut, counters } = JSON.parse(natkit(args).stdout);
  assert.deepEqual([packetsIn, packetsOut, counters.dropNotIp, counters.dropHopLimit], [4, 3, 1, 1]);
  const written = readFileSync(files.file("out.pcap"));
  assert.deepEqual(
    readRawPcap(written).map((
      { seconds, microseconds, packet },
    ) => [seconds, microseconds, comparable(packet)]),
    [
      [1000, 5, comparable(ipv6({ ...IN6, ttl: 63 }, udp()))],
      [1002, 5, comparable(ipv4({ ...OUT4, ttl: 63 }, tcp()))],
      [1003, 5, comparable(ipv4({ from: OPTIONS.ipv4Addr, to: IN4.from }, icmp(11, 0, 0, EXPIRING)))],
    ],
  );
  const piped = run([...NATKIT, ...SIIT, "--read", "-", "--write", "-"], {
    input: CAPTURE,
    encoding: "buffer",
  });
  assert.deepEqual(new Uint8Array(piped.stdout), new Uint8Array(written));
  assert.match(piped.stderr.toString(), /packets read: 4, written: 3/);
});

test("--explain gives a line for each packet, as text or as JSON", () => {
  const explain = (...flags) =>
    natkit([...SIIT, "--read", "-", "--explain", ...flags], { input: CAPTURE }).stdout.trimEnd().split("\n");
  const lines = explain();
  assert.equal(
    lines[0],
    "1 UDP 198.51.100.2:2000 > 192.0.2.16:4000 36 bytes: translated (source by prefix, destination by eam) => " +
      "UDP [2001:db8:64::c633:6402]:2000 > [2001:db8:6::10]:4000 56 bytes",
  );
  assert.match(lines[3], /^4 ICMP .* echo request .*: dropped \(dropHopLimit: .*\) => ICMP .* time exceeded/);
  assert.deepEqual(
    explain("--json").map((line) => JSON.parse(line)).map((
      { packet, action, counter },
    ) => [packet, action, counter]),
    [
      [1, "translated", "packets4to6"],
      [2, "dropped", "dropNotIp"],
      [3, "translated", "packets6to4"],
      [4, "dropped", "dropHopLimit"],
    ],
  );
});

test("each tuning flag reaches the translator", () => {
  const outputFor = (packet, ...flags) => {
    const { stdout } = run([...NATKIT, ...SIIT, "--read", "-", "--write", "-", ...flags], {
      input: pcap([packet]),
      encoding: "buffer",
    });
    return readRawPcap(stdout).map((record) => record.packet);
  };
  const lengths = (...args) => outputFor(...args).map(({ length }) => length);
  const big = udp(filler(1372));
  assert.deepEqual(lengths(ipv4(IN4, big), "--lowest-ipv6-mtu", "1500"), [1420]);
  assert.deepEqual(lengths(ipv4({ ...IN4, df: true }, big), "--ipv6-mtu", "1300"), [576]);
  assert.deepEqual(lengths(ipv6(OUT6, big), "--ipv4-mtu", "1300"), [1280]);
  assert.deepEqual(lengths(EXPIRING, "--icmp-rate", "0"), []);
  assert.equal(outputFor(ipv4(IN4, udp(filler(8), 0)), "--udp-zero-checksum", "DROP")[0][21], 13);
  assert.equal(outputFor(ipv6(OUT6, udp()), "--tos", "32")[0][1], 32);
  assert.equal(outputFor(ipv6({ ...OUT6, ttl: 1 }, udp()), "--ipv6-addr", "2001:db8::77")[0][23], 0x77);
  const foreignError = ipv6({ ...OUT6, from: "3fff::1" }, icmp(3, 0, 0, ipv6(IN6, udp())));
  assert.equal(outputFor(foreignError, "--icmp-source", "203.0.113.88")[0][15], 88);
  const underWkp = (...flags) =>
    natkit(["xlat", "siit", "--prefix", "64:ff9b::/96", "--read", "-", "--explain", ...flags], {
      input: pcap([ipv4(IN4, udp())]),
    }).stdout;
  assert.match(underWkp(), /dropNonGlobalAddress/);
  assert.match(underWkp("--no-strict-wkp"), /translated/);
});

test("a capture on a pipe is translated as it comes", async () => {
  await using child = new Child([...NATKIT, ...SIIT, "--read", "-", "--explain"], { stdio: "pipe" });
  child.process.stdin.write(CAPTURE);
  await child.prints(/^4 ICMP/m);
  child.process.stdin.end();
  assert.equal(await child.ends(), 0);
});

test("a capture cut short is reported, and what came before is written", () => {
  using files = scratch();
  const { status, stderr } = natkit([
    ...SIIT,
    "--read",
    files.file("cut", CAPTURE.slice(0, -9)),
    "--write",
    files.file("out"),
  ]);
  assert.equal(status, 1);
  assert.match(stderr, /^natkit: .*cut: the capture is cut short in the record at byte \d+\n.+\n$/);
  assert.equal(readRawPcap(readFileSync(files.file("out"))).length, 2);
});

test("a wrong input or output is named, and costs the user no file", () => {
  using files = scratch();
  const [input, kept] = [files.file("in.pcap", CAPTURE), files.file("kept", "precious")];
  for (
    const [read, write, status, message] of [
      [files.file("absent"), kept, 1, /absent.*no such file/],
      [files.path, kept, 1, /is a directory/],
      [files.file("text", "not a capture"), kept, 1, /text: this is not a pcap/],
      [files.file("zipped", Uint8Array.of(0x1f, 0x8b, 8, 0)), kept, 1, /compressed\n.*zcat/],
      [files.file("radio", pcap([filler(40)], { linkType: 127 })), files.file("out"), 1, /link type 127/],
      [input, input, 2, /is the file being read/],
      [input, files.file("absent/out"), 1, /cannot write/],
      ...existsSync("/dev/full") ? [[input, "/dev/full", 1, /disk is full/]] : [],
    ]
  ) {
    const result = natkit([...SIIT, "--read", read, "--write", write]);
    assert.match(result.stderr, message);
    assert.equal(result.status, status, result.stderr);
  }
  assert.equal(readFileSync(kept, "utf8"), "precious");
  assert.deepEqual(new Uint8Array(readFileSync(input)), CAPTURE);
});

test("a closed pipe ends it quietly", () => {
  using files = scratch();
  const input = files.file("many.pcap", pcap(Array(3000).fill(ipv4(IN4, udp()))));
  const result = run([
    "bash",
    "-o",
    "pipefail",
    "-c",
    '"$@" | head -n 1',
    "bash",
    ...NATKIT,
    ...SIIT,
    "--read",
    input,
    "--explain",
  ]);
  assert.deepEqual([result.status, result.stderr, result.stdout.slice(0, 5)], [0, "", "1 UDP"]);
});

testNeeding(["tshark"], "tshark reads what is written", () => {
  using files = scratch();
  natkit([...SIIT, "--read", "-", "--write", files.file("out.pcap")], { input: CAPTURE });
  const summary = mustRun(["tshark", "-r", files.file("out.pcap"), "-T", "fields", "-e", "frame.protocols"]);
  assert.deepEqual(summary.match(/^raw:\w+:\w+/gm), ["raw:ipv6:udp", "raw:ip:tcp", "raw:ip:icmp"]);
});
