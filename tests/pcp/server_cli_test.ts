import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pcap } from "../support/captures.ts";
import { executable, mustRun, ROOT, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { ipv4, udp } from "../support/packets.ts";
import { filter, Gateway, HOST, request } from "./server_fixture.ts";

const check = (line) => run([executable(), ...line.split(" "), "--check"]);
const SERVER = "pcp server --internal lan0 --external wan0";

test("the examples pass --check, and what --check prints reads back the same", () => {
  using files = scratch();
  const { stdout } = check(`pcp server -c ${join(ROOT, "examples/pcp-server.toml")}`);
  assert.match(stdout, /^static = \[ "192\.168\.1\.5:26624-28671" \]$/m);
  assert.equal(check(`pcp server -c ${files.file("again.toml", stdout)}`).stdout, stdout);
  const examples = mustRun([executable(), "pcp", "server", "--help"]).match(/(?<=sudo natkit ).*/g);
  for (const example of examples) assert.equal(check(example).status, 0, example);
});

test("settings that contradict each other are refused, with the flag's name", () => {
  for (
    const [line, message] of [
      ["pcp server --external wan0", /--internal is missing/],
      [`${SERVER} --internal wan0`, /--external: wan0 cannot be both/],
      [`${SERVER} --min-lifetime 600 --max-lifetime 60`, /--min-lifetime: 600 is more/],
      [`${SERVER} --static 10.0.0.1:5-9 --static 10.0.0.2:9`, /--static: ports 9-9 overlap 10\.0\.0\.1:5-9/],
      ["xlat nat64 --pcp 192.168.1.1", /--pcp: "192\.168\.1\.1" is not an IPv6/],
      [
        "xlat ce --type map-t --rule 2001:db8::/40,192.0.2.0/24,8 --pd 2001:db8:12::/48 --dmr 2001:db8:ffff::/64 --no-napt --pcp 10.0.0.1",
        /--pcp: without NAPT/,
      ],
    ]
  ) {
    const { status, stderr } = check(line);
    assert.equal(status, 2, line);
    assert.match(stderr, message);
  }
});

testNeeding(["tshark"], "tshark reads the server's responses without complaint", () => {
  using files = scratch();
  const gateway = new Gateway();
  const sent = [
    request({ port: 5000, count: 4, suggest: 6000, parity: true, options: [filter("198.51.100.0/24", 53)] }),
    request({ port: 5010, remote: "198.51.100.2:443" }),
    request({ port: 5000, nonce: 2 }),
    Uint8Array.fromHex("000200001f901f910000003c"),
  ].flatMap((bytes) => gateway.send(bytes)).concat(gateway.wait(1).map(({ bytes }) => bytes).slice(1));
  const frames = sent.map((bytes) =>
    ipv4({ from: "192.168.1.1", fromPort: 5351, to: HOST, toPort: 4000 }, udp(bytes))
  );
  const text = mustRun([
    "tshark",
    "-n",
    "-V",
    "-O",
    "portcontrol,nat-pmp",
    "-r",
    files.file("pcp.pcap", pcap(frames)),
  ]);
  assert.doesNotMatch(text, /Expert Info|Malformed/);
  assert.match(
    text,
    /External Port: 6000.*Peer Port: 53.*Set Size: 4.*Peer Port: 443.*Not Authorized.*External Port: 8081.*Announce.*192\.0\.2\.3/si,
  );
});
