import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pcap, readRawPcap } from "../support/captures.ts";
import { executable, ROOT, run, scratch } from "../support/cli.ts";
import { comparable, filler, ipv4, udp } from "../support/packets.ts";
import { BR, fragments, LAN, ONE, OTHER, REMOTE, RULE, SHARED, wrap } from "./fixture.ts";

const xlat = (words) => run([executable(), "xlat", ...words.split(" ")]);
const example = (name) => join(ROOT, "examples", name);

test("every example passes --check, and what that prints can be read back", () => {
  using files = scratch();
  const names = readdirSync(example("")).filter((name) => /^(ce-|br-|nat44).*\.toml$/.test(name));
  assert.equal(names.length, 7);
  for (const name of names) {
    const [mode] = name.split(/[-.]/);
    const { status, stdout, stderr } = xlat(`${mode} --check -c ${example(name)}`);
    assert.deepEqual([status, stderr], [0, ""], name);
    assert.equal(xlat(`${mode} --check -c ${files.file(name, stdout)}`).stdout, stdout);
  }
});

test("the lw4o6 examples carry a captured packet from the LAN to the internet", () => {
  using files = scratch();
  const flow = { from: LAN, to: REMOTE.ipv4, df: true };
  const [lan, wan, out] = [
    files.file("lan", pcap([ipv4(flow, udp())])),
    files.file("wan"),
    files.file("out"),
  ];
  const edge = xlat(
    `ce -c ${
      example("ce-lw4o6.toml")
    } --bind udp,${LAN}:2000,${SHARED}:53248 --read ${lan} --write ${wan} --explain`,
  );
  assert.match(
    edge.stdout,
    /source by binding, destination by br.*bytes of UDP 192.0.2.18:53248 > 1.2.3.4:4000\n$/,
  );
  assert.equal(xlat(`br -c ${example("br-lw4o6.toml")} --read ${wan} --write ${out}`).status, 0);
  const outside = (ttl) => ipv4({ ...flow, from: SHARED, fromPort: 53248, ttl }, udp());
  assert.deepEqual(
    [wan, out].map((file) => comparable(readRawPcap(readFileSync(file))[0].packet)),
    [wrap(ONE.address, BR, outside(63)), outside(62)].map(comparable),
  );
});

test("--fragment-timeout and --no-hairpin reach the translator", () => {
  using files = scratch();
  const counted = (words, file) => JSON.parse(xlat(`${words} --read ${file} --json`).stdout).counters;
  const relay = `br --type map-e --br ${BR} --rule ${RULE}`;
  const pieces = fragments({ from: REMOTE.ipv4, to: SHARED, toPort: ONE.port }, udp(filler(24)), 32, 16);
  const slow = Buffer.from(pcap(pieces));
  slow.writeUint32LE(slow.readUint32LE(24) + 10, 24 + 16 + pieces[0].length);
  for (const words of [relay, "nat44 --rule 10.0.0.0/16,192.0.2.0/24"]) {
    const timeouts = (flags) => counted(words + flags, files.file("slow", slow)).reassemblyTimeouts;
    assert.deepEqual([timeouts("") > 0, timeouts(" --fragment-timeout 20")], [true, 0]);
  }
  const across = ipv4({ from: SHARED, fromPort: ONE.port, to: SHARED, toPort: OTHER.port }, udp());
  const file = files.file("across", pcap([wrap(ONE.address, BR, across)]));
  assert.equal(counted(relay, file).packetsHairpinned, 1);
  assert.equal(counted(`${relay} --no-hairpin`, file).dropUnmappedDestination, 1);
});

test("settings that cannot work are refused with the cause", () => {
  const mapE = `--type map-e --br ${BR} --rule ${RULE}`;
  const edge = `ce ${mapE} --pd ${ONE.pd}`;
  const nat44 = "--rule 10.0.0.0/16,192.0.2.0/24";
  for (
    const [words, message] of [
      [`br --type map-t --rule ${RULE}`, /--dmr is missing/],
      [`br ${mapE} --dmr 2001:db8:ffff::/64`, /--dmr: map-e has no dmr/],
      [`br --type map-e --br ${BR}`, /there are no subscribers/],
      [`br ${mapE} --rule 2001:db8:100::/40,192.0.2.0/24,16`, /two rules claim 192.0.2.0\/24/],
      [`br ${mapE} --rule 2001:db8::/40,198.51.100.0/24,16`, /two rules claim 2001:db8::\/40/],
      [`br ${mapE} --bindings ${example("lw4o6_bindings.csv")}`, /bindings cannot be used with rules/],
      [`ce ${mapE}`, /--pd is missing/],
      [`ce ${mapE} --pd 2001:db8:aa00::/56`, /no rule covers the delegated prefix/],
      [`ce ${mapE} --pd 2001:db8:12::/48`, /too short for the rule/],
      [`${edge} --no-napt`, /192.0.2.18 is shared/],
      [`${edge} --bind tcp,${LAN}:80,0.0.0.0:80`, /--bind: port 80 is not in this router's port set\n.*1232/],
      [`${edge} --bind tcp,${LAN}:80,192.0.2.19:1232`, /192.0.2.19 is not this router's address/],
      [`ce --type nat44 ${nat44} --address 10.1.0.1`, /10.1.0.1 is under no rule/],
      [`ce --type nat44 ${nat44} --pd ${ONE.pd}`, /nat44 has no pd/],
      [`nat44 ${nat44} --rule 10.0.0.0/17,198.51.100.0/24`, /overlap/],
      ["siit --prefix 2001:db8:100::/40 --suffix 192.0.2.0/24,100", /ratio 100 is not a power of two/],
    ]
  ) {
    const { status, stderr } = xlat(`${words} --check`);
    assert.equal(status, 2, words);
    assert.match(stderr, message);
  }
});
