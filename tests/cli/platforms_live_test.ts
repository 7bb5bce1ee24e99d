// Another system, simulated: natkit is told that it is on macOS, and finds /proc and /sys empty.
import assert from "node:assert/strict";
import { join } from "node:path";
import { Lab } from "../lab/lab.ts";
import { onThisRuntime, ROOT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const HIDE = 'mount -t tmpfs none /proc; mount -t tmpfs none /sys; exec "$@"';
const RULE = "--rule 2001:db8::/40,192.0.2.0/24,16";

const start = (host, line) =>
  host.start([
    ...["unshare", "--mount", "sh", "-ec", HIDE, "sh", ...onThisRuntime("tests/cli/as_darwin.ts")],
    ...line.split(" ").map((word) => word.startsWith("examples/") ? join(ROOT, word) : word),
  ]);

const LINUX_SERVICES = [
  "xlat nat64",
  "xlat clat",
  "xlat siit -c examples/siit.toml",
  "xlat ce --uplink eth0",
  "xlat br -c examples/br-map-t.toml",
  "xlat nat44 -c examples/nat44.toml",
  "xlat tayga -c examples/tayga.conf",
  "dhcp server -c examples/dhcp-server.toml",
  "pcp server -c examples/pcp-server.toml",
  "pcp igd -c examples/igd.toml",
];

testNeeding(["root"], "elsewhere, what needs Linux says so and nothing else", async () => {
  await using lab = new Lab();
  const host = lab.host("mac");
  for (const line of [...LINUX_SERVICES, "xlat doctor", "dhcp client lo", "demo"]) {
    const child = start(host, line);
    assert.equal(await child.ends(), 1, line);
    assert.match(
      child.stderr,
      /^natkit: .* needs Linux, and this is darwin\nRun it on a Linux host.*\n$/,
      line,
    );
  }
});

testNeeding(["root"], "elsewhere, the rest works and never speaks of Linux", async () => {
  await using lab = new Lab();
  const host = lab.host("mac");
  const servers = await Promise.all([
    "stun server --listen 127.0.0.1:3480 --alternate 127.0.0.2",
    "turn-server --listening-ip 127.0.0.1 --realm example.org --user alice:secret --allow-loopback-peers",
  ].map((line) => start(host, line).prints(/ ready: /)));
  const pcap = lab.files.file(
    "in.pcap",
    Uint8Array.fromHex("d4c3b2a102000400" + "00".repeat(8) + "ffff000065000000"),
  );
  for (
    const [line, output, status = 0] of [
      [`map-calc ${RULE} 192.0.2.18:1232`, /2001:db8:12:3400::/],
      [`dhcp encode --type map-t ${RULE} --dmr 2001:db8:ffff::/64`, /005f001e/],
      [`xlat nat64 --pool 192.0.2.1 --read ${pcap} --write ${pcap}.out`, /0/],
      ["xlat ce -c examples/ce-map-t.toml --check", /map-t/],
      ["stun bind 127.0.0.1:3480", /127\.0\.0\.1:\d+/],
      ["stun probe -4 --timeout 20 127.0.0.1:3480", /127\.0\.0\.1/],
      ["turn-client turn:127.0.0.1 --user alice:secret --timeout 20", /127\.0\.0\.1:\d+/],
      ["pcp map tcp 8080 --server 127.0.0.1 --timeout 1", /127\.0\.0\.1/, 1],
      ["status", /^stun.*turn-server/s],
      ["dashboard", /turn/i],
    ]
  ) {
    const child = start(host, line);
    assert.equal(await child.ends(), status, `${line}\n${child.stderr}`);
    assert.match(child.stdout + child.stderr, output, line);
    assert.doesNotMatch(child.stdout + child.stderr, /linux|unexpected/i, line);
  }
  for (const server of servers) {
    assert.equal(await server.signal("SIGTERM").ends(), 0);
    assert.doesNotMatch(server.stderr, /linux|warning/i);
  }
});
