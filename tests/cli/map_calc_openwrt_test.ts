import assert from "node:assert/strict";
import { chmodSync, symlinkSync } from "node:fs";
import process from "node:process";
import { test } from "node:test";
import { executable, mustRun, NATKIT, natkit, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const RULE = "type=map-e,ealen=16,prefix4len=24,prefix6len=40,ipv4prefix=192.0.2.0,ipv6prefix=2001:db8::,";
const PD = "pd=2001:db8:12:3400::,pdlen=56,";
const CE = "2001:db8:12:3400:0:c000:212:34";
const mapcalc = (args, env = {}) => natkit(["map-calc", "openwrt", ...args], { env: { LEGACY: "", ...env } });
const variables = (text) =>
  Object.fromEntries(text.trimEnd().split("\n").map((line) => line.slice(5).split("=")));
const pick = (text, names) => names.split(" ").map((name) => variables(text)[name]);

test("the variables have mapcalc's names, order and quoting", () => {
  const fmr =
    "fmr,ealen=0x10,prefix4len=030,prefix6len=40,ipv4prefix=198.51.100.0,ipv6prefix=3fff::,dmr=64:ff9b::/96";
  assert.deepEqual(mapcalc(["wan6", `${RULE}${PD}offset=2,br=2001:db8:ffff::1,`, `${fmr},${PD}`]), {
    status: 0,
    stderr: "",
    stdout: `RULE_1_FMR=0
RULE_1_EALEN=16
RULE_1_PSIDLEN=8
RULE_1_OFFSET=2
RULE_1_PREFIX4LEN=24
RULE_1_PREFIX6LEN=40
RULE_1_IPV4PREFIX=192.0.2.0
RULE_1_IPV6PREFIX=2001:db8::
RULE_1_IPV6PD=2001:db8:12:3400::
RULE_1_PD6LEN=56
RULE_1_PD6IFACE=wan6
RULE_1_IPV6ADDR=${CE}
RULE_BMR=1
RULE_1_IPV4ADDR=192.0.2.18
RULE_1_ADDR4LEN=32
RULE_1_PORTSETS='19712-19775 36096-36159 52480-52543 '
RULE_1_BR=2001:db8:ffff::1
RULE_2_FMR=1
RULE_2_EALEN=16
RULE_2_PSIDLEN=8
RULE_2_OFFSET=6
RULE_2_PREFIX4LEN=24
RULE_2_PREFIX6LEN=40
RULE_2_IPV4PREFIX=198.51.100.0
RULE_2_IPV6PREFIX=3fff::
RULE_2_DMR=64:ff9b::/96
RULE_COUNT=2
`,
  });
});

test("LEGACY moves the identifier and the default offset, unless it is empty or 0", () => {
  const under = (LEGACY) => pick(mapcalc(["*", RULE + PD], { LEGACY }).stdout, "1_OFFSET 1_IPV6ADDR");
  assert.deepEqual(under("1"), ["4", "2001:db8:12:3400:c0:2:1200:3400"]);
  assert.deepEqual([under("0"), under("")], [["6", CE], ["6", CE]]);
});

test("an lw4o6 binding has offset 0 and a left-aligned PSID, and port 0 becomes 1", () => {
  const binding =
    `type=lw4o6,ipv4prefix=192.0.2.18,prefix6len=64,ipv6prefix=2001:db8:12:3401::,psidlen=6,${PD}`;
  const names = "1_EALEN 1_PD6LEN 1_IPV6ADDR 1_PORTSETS";
  assert.deepEqual(
    pick(mapcalc(["*", `${binding}psid=0x3400`]).stdout, names),
    ["6", "64", "2001:db8:12:3401:0:c000:212:d", "'13312-14335 '"],
  );
  const unshifted = mapcalc(["*", `${binding}psid=13`]);
  assert.equal(variables(unshifted.stdout)["1_PORTSETS"], "'1-1023 '");
  assert.match(unshifted.stderr, /psid=13 is read from the left/);
});

test("the EA bits follow from the delegated prefix, and the BMR is the longest match", () => {
  const wider = `ealen=24,prefix4len=8,prefix6len=32,ipv4prefix=10.0.0.0,ipv6prefix=2001:db8::,${PD}`;
  const { stdout } = mapcalc(["*", RULE.replace("ealen=16,", "pd=2001:db8:12:3400::/56,"), wider]);
  assert.deepEqual(pick(stdout, "1_EALEN BMR 2_IPV4ADDR 2_PORTSETS"), ["16", "1", "10.0.18.52", undefined]);
});

test("a rule that cannot be used is skipped with its reason and exit status 1", () => {
  const bad = [
    `${RULE}${PD}offset=9`,
    `${RULE}pd=2001:db8:12::,pdlen=48`,
    `${RULE}pd=3fff::,pdlen=56`,
    "ealen=8",
  ];
  const { status, stdout, stderr } = mapcalc(["*", ...bad, RULE + PD]);
  assert.deepEqual([status, ...pick(stdout, "COUNT BMR 1_IPV6ADDR")], [1, "1", "1", CE]);
  assert.match(
    stderr,
    /rule 1: .*offset 9[^]*rule 2: .*too short[^]*rule 3: .*not an FMR[^]*rule 4: .*prefix6len/,
  );
});

test("nothing in the arguments reaches the shell as code", () => {
  const { status, stdout, stderr } = mapcalc(["a';exit 9;'", `${RULE}${PD}br=$(exit 9),constructor=1`]);
  assert.equal(status, 0);
  assert.match(stderr, /"br=\$\(exit 9\)": the value is not valid[^]*no such option/);
  assert.equal(
    mustRun(["sh", "-c", 'eval "$1"; echo "$RULE_1_PD6IFACE<$RULE_1_BR>"', "sh", stdout]),
    "a';exit 9;'<>\n",
  );
});

test("the executable is mapcalc when it has that name", () => {
  using work = scratch();
  symlinkSync(executable(), work.file("mapcalc"));
  const expected = mapcalc(["wan6", RULE + PD]);
  assert.equal(variables(expected.stdout)["1_IPV6ADDR"], CE);
  assert.deepEqual(run([work.file("mapcalc"), "wan6", RULE + PD]), expected);
  assert.deepEqual(natkit(["wan6", RULE + PD], { env: { NATKIT_INVOKED_AS: "mapcalc" } }), expected);
});

test("on OpenWrt the delegated prefix comes from netifd, here a stand-in for ubus", () => {
  using work = scratch();
  const dump = {
    interface: [
      { interface: "lan", "ipv6-prefix": [], "ipv6-address": [{ address: "2001:db8:99::1", mask: 64 }] },
      {
        interface: "wan6",
        "ipv6-prefix": [{ address: "3fff::", mask: 56 }, { address: "2001:db8:12:3400::", mask: 56 }],
      },
    ],
  };
  const ubus = `#!/bin/sh\n[ "$*" = "call network.interface dump" ] && echo '${JSON.stringify(dump)}'`;
  chmodSync(work.file("ubus", ubus), 0o755);
  const { stdout } = mapcalc(["*", RULE], { PATH: `${work.path}:${process.env.PATH}` });
  assert.deepEqual(pick(stdout, "1_PD6IFACE 1_PD6LEN 1_IPV6ADDR"), ["wan6", "56", CE]);
});

testNeeding(["root"], "elsewhere it comes from the interface's addresses", () => {
  const inNamespace = (address, name) => {
    const script = `ip link add wan0 type veth peer name lan0 && ip address add ${address} dev wan0 && "$@"`;
    return run(["unshare", "--net", "sh", "-c", script, "sh", ...NATKIT, "map-calc", "openwrt", name, RULE]);
  };
  const names = "1_PD6IFACE 1_PD6LEN 1_IPV6ADDR";
  assert.deepEqual(pick(inNamespace("2001:db8:12:3400::1/56", "wan0").stdout, names), ["wan0", "56", CE]);
  assert.deepEqual(pick(inNamespace("2001:db8:12:3400::1/128", "*").stdout, names), ["wan0", "64", CE]);
  assert.deepEqual(pick(inNamespace("2001:db8:12:3407::1/64", "*").stdout, names), ["wan0", "56", CE]);
  assert.equal(inNamespace("2001:db8:12:3400::1/56", "lan0").status, 1);
});
