import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { test } from "node:test";
import { parse as parseCsv } from "csv-parse/sync";
import { createMapDomain } from "../../lib/map/api.ts";
import { executable, mustRun, NATKIT, natkit, onThisRuntime, ROOT, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const RULE = "2001:db8::/40,192.0.2.0/24,16";
const PREFIX = "2001:db8:12:3400::/56";
const QUERY = "192.0.2.18:1232";
const calc = (args, input = undefined) => natkit(["map-calc", "--rule", RULE, ...args], { input });
const jsonLines = (text) => text.trimEnd().split("\n").map((line) => JSON.parse(line));

test("--json prints the library's answer for each query, and goes on past one that has none", () => {
  const { status, stdout, stderr } = calc([QUERY, "192.0.2.18:80", "2001:db8:12:3401::/64", "--json"]);
  const [first, second, third] = jsonLines(stdout);
  assert.equal(JSON.stringify(first), JSON.stringify(createMapDomain([RULE]).lookup(QUERY)));
  assert.equal(
    Object.keys(first).join(),
    "query,ipv4,ipv4Length,psid,psidLength,offset,prefix,ceAddress,portCount,portRanges,rule",
  );
  assert.deepEqual(Object.keys(second), ["query", "error"]);
  assert.deepEqual(third, createMapDomain([RULE]).lookup(third.query));
  assert.match(stderr, /belongs to nobody[^]*warning: /);
  assert.equal(status, 1);
});

test("the text labels the address's bits and keeps the ports short", () => {
  const { stdout } = calc([PREFIX]);
  assert.match(stdout, /252 in 63 ranges of 4: 1232-1235, 2256-2259, \.\.\., 64720-64723\n/);
  assert.ok(stdout.includes(`
  0               40            48         56         64                     128
  +---------------+-------------+----------+----------+----------------------+
  | rule prefix   | IPv4 suffix | PSID     | subnet   | interface identifier |
  | 2001:db8::/40 | 00010010    | 00110100 | 00000000 | 0:c000:212:34        |
`));
  const wide = natkit(["map-calc", "--rule", "2001:db8::/32,0.0.0.0/0,48", "203.0.113.255:65535"]);
  assert.match(wide.stdout, /\| 0xcb0071ff +\| 1{16} \| cb00:71ff:ffff +\|/);
});

test("--field prints values alone, and keeps each beside its query", () => {
  assert.deepEqual(calc([QUERY, "--field", "ipv4"]), { status: 0, stdout: "192.0.2.18\n", stderr: "" });
  assert.equal(calc(["192.0.2.18:1", "--field", "ipv4"]).stdout, "");
  assert.equal(
    calc(["x", QUERY, "--field", "query,ce-address"]).stdout,
    `x\t\n${QUERY}\t2001:db8:12:3400:0:c000:212:34\n`,
  );
});

test("stdin reads the same in any encoding, and a bad line is named by its number", () => {
  const text = `# abuse reports\n${QUERY}\n\n192.0.2.18:80\n "2001:DB8:12:3500::/56";;\n${
    "9".repeat(200_000)
  }\n192.0.2.18\t1240`;
  const windows = `\ufeff${text.replaceAll("\n", "\r\n")}`;
  const utf16 = () => Buffer.from(windows, "utf16le");
  for (const input of [text, windows, text.replaceAll("\n", "\r"), utf16(), utf16().swap16()]) {
    const { status, stdout, stderr } = calc(["-", "--field", "psid"], input);
    assert.deepEqual([status, stdout], [1, "52\n\n53\n\n54\n"]);
    assert.deepEqual(stderr.match(/stdin line \d+/g), ["stdin line 4", "stdin line 6"]);
  }
});

test("each line is answered before the next arrives, even when a line ending is split", async () => {
  const child = spawn(NATKIT[0], [...NATKIT.slice(1), "map-calc", "--rule", RULE, "--field", "psid", "-"]);
  const closed = once(child, "close");
  let complaints = "";
  child.stderr.on("data", (data) => complaints += data);
  try {
    for (
      const [piece, answer] of [[`${QUERY}\r`, "52\n"], ["\n192.0.2.18:1236\r\n192.0.", "53\n"], [
        "2.18:1\n",
        "\n",
      ]]
    ) {
      child.stdin.write(piece);
      assert.equal(String(await once(child.stdout, "data", { signal: AbortSignal.timeout(30_000) })), answer);
    }
  } finally {
    child.stdin.end();
  }
  assert.equal((await closed)[0], 1);
  assert.match(complaints, /^natkit: stdin line 3: port 1 of 192\.0\.2\.18 /);
});

test("a closed pipe ends a stream quietly", () => {
  using work = scratch();
  const script = `"$@" map-calc --rule ${RULE} --json - <${
    work.file("queries", `${QUERY}\n`.repeat(10_000))
  } | head -n 1`;
  const { stdout, stderr } = run(["sh", "-c", script, "sh", ...NATKIT]);
  assert.deepEqual([JSON.parse(stdout).psid, stderr], [52, ""]);
});

testNeeding(["script", "mkfifo"], "a slow stream shows progress on a terminal, and only there", () => {
  using work = scratch();
  const answers = work.file("answers");
  mustRun(["mkfifo", answers]);
  // The pause begins with the first answer, however long the start takes.
  const ask = `echo ${QUERY}; read answer`;
  const feed = `(${ask}; sleep 0.6; ${ask}) <${answers}`;
  const command = `${feed} | ${executable()} map-calc --rule ${RULE} --field psid - >${answers}`;
  const shown = mustRun(["script", "-qec", command, "/dev/null"]);
  assert.match(shown, /\r\d queries, 0 without an answer/);
  assert.ok(shown.endsWith("\r\x1b[K"));
  assert.equal(run(["sh", "-c", command]).stderr, "");
});

const HOSTILE = [
  "'; touch owned; '",
  "$(touch owned)`touch owned`\\",
  '=cmd|"a,b"!A1',
  "x\ntouch owned\x1b[2J\x9b",
];

testNeeding(["dash", "bash", "zsh"], "--format env is safe to eval, and leaves nothing stale", () => {
  using work = scratch();
  const env = (...queries) => calc(["--format", "env", ...queries]).stdout;
  const [good, hostile, many] = [env(PREFIX), env(HOSTILE[0]), env(...HOSTILE, QUERY)];
  const script = `eval "$1"; echo "$MAP_IPV4 $MAP_CE_ADDRESS \${MAP_PORT_RANGES%% *} <$MAP_ERROR>"
    eval "$2"; echo "$MAP_QUERY <$MAP_IPV4>"; eval "$3"; printf '%s\\n' "$MAP_COUNT $MAP_5_PSID $MAP_2_QUERY"`;
  for (const shell of ["dash", "bash", "zsh"]) {
    assert.equal(
      mustRun([shell, "-c", script, shell, good, hostile, many], { cwd: work.path }),
      `192.0.2.18 2001:db8:12:3400:0:c000:212:34 1232-1235 <>\n${HOSTILE[0]} <>\n5 52 ${HOSTILE[1]}\n`,
    );
  }
  assert.ok(!existsSync(work.file("owned")));
});

test("--format csv has a row for each query, and no query becomes a formula or an escape", () => {
  const { stdout, stderr } = calc(["--format", "csv", QUERY, ...HOSTILE]);
  const rows = parseCsv(stdout, { columns: true });
  assert.deepEqual([rows.length, rows[0].prefix, rows[0].rule, rows[0].error], [5, PREFIX, RULE, ""]);
  assert.equal(rows[3].query, `'${HOSTILE[2]}`);
  const json = calc(["--json", ...HOSTILE]).stdout;
  assert.deepEqual(jsonLines(json).map(({ query }) => query), HOSTILE);
  assert.doesNotMatch(stdout + stderr + json, /[^\n -~]/);
});

test("rules come from files and DHCP options too, in any mixture", () => {
  using work = scratch();
  const file = work.file(
    "rules.csv",
    Buffer.from(`\ufeffIPv6;IPv4;EA\r\n3fff::/40;198.51.100.0/24;16\r\n`, "utf16le"),
  );
  const offsetZero = "00:59:00:15:00:10:18:c0:00:02:00:28:20:01:0d:b8:00:00:5d:00:04:00:00:00:00";
  const args = ["map-calc", "--rules", file, "--dhcp", offsetZero, PREFIX, "198.51.100.18:1232"];
  assert.equal(
    natkit([...args, "--legacy", "--field", "offset,ceAddress"]).stdout,
    "0\t2001:db8:12:3400:c0:2:1200:3400\n6\t3fff:0:12:3400:c6:3364:1200:3400\n",
  );
});

test("wrong usage exits with 2 and names its cause and a remedy", () => {
  using work = scratch();
  const asking = (...flags) => ["--rule", RULE, QUERY, ...flags];
  for (
    const [args, cause] of [
      [[QUERY], /no rules/],
      [["--rule", RULE], /query is missing/],
      [["--rule", `${RULE},offset=9`, QUERY], /--rule: offset 9 plus PSID length 8/],
      [["--rules", work.file("absent"), QUERY], /--rules: cannot read/],
      [["--rules", work.file("bad", `${RULE}\n${RULE}0`), QUERY], /bad line 2: /],
      [["--dhcp", "005f0000", QUERY], /--dhcp: option 95 is invalid: map-t needs a rule/],
      [["--dhcp", "9f0406083400", QUERY], /holds no rule/],
      [asking("--field", "ipv5"), /--field: "ipv5"/],
      [asking("--field", "ipv4", "--json"), /--field/],
      [asking("--format", "csv", "--json"), /contradicts/],
      [asking("--interface", "map0"), /no effect/],
      [asking("--format", "nft", "--interface", 'a" accept'), /not an interface name/],
      [asking("--format", "nft", PREFIX), /one subscriber/],
      [["--json", "embed", "64:ff9b::/96", "192.0.2.1"], /--json comes before/],
      [["embed", "2001:db8::/33", "192.0.2.1"], /\/33/],
      [["suffix", "--prefix", "2001:db8::/32", "--ratio", "3", QUERY], /--ratio: /],
      [["embd", "64:ff9b::/96", "192.0.2.1"], /Did you mean embed/],
      [["nat44", QUERY], /--rule is missing/],
      [["plan", "--ipv6", "2001:db8::/32", "--min-ports", "9"], /--ipv4 is missing/],
    ]
  ) {
    const { status, stdout, stderr } = run([executable(), "map-calc", ...args]);
    assert.deepEqual([status, stdout, stderr.trimEnd().split("\n").length], [2, "", 2], args.join(" "));
    assert.match(stderr, cause);
  }
});

test("embed, extract, suffix and nat44 answer both ways", () => {
  const answer = (line) => natkit(["map-calc", ...line.split(" ")]).stdout.trimEnd();
  assert.equal(answer("embed 2001:db8:100::/40 192.0.2.33"), "2001:db8:1c0:2:21::");
  assert.equal(answer("extract 2001:db8:100::/40 2001:db8:1c0:2:21::"), "192.0.2.33");
  assert.equal(natkit(["map-calc", "extract", "64:ff9b::/96", "2001:db8::1"]).status, 1);
  assert.match(
    answer("suffix --prefix 2001:db8::/32 --ratio 128 192.0.2.33:133"),
    /2001:db8:c000:221:70:500::[^]*512: 5, 133/,
  );
  assert.equal(
    answer("suffix --prefix 2001:db8::/32 2001:db8:c000:221:70:500:: --field ipv4,index"),
    "192.0.2.33\t5",
  );
  const nat44 = "nat44 --rule 10.0.0.0/16,192.0.2.0/24,mask=00111111";
  assert.match(answer(`${nat44} 10.0.1.47`), /192\.0\.2\.1\n[^]*\| xx101111 /);
  assert.equal(answer(`${nat44} 192.0.2.1:45055 --field internal`), "10.0.1.47");
});

test("every format of a plan is a rule file", () => {
  using work = scratch();
  const plan = "map-calc plan --ipv4 198.51.100.0/25 --ipv4 192.0.2.0/24 --min-ports 240 --offset 4 --ipv6"
    .split(" ");
  for (const format of ["text", "json", "csv"]) {
    const file = work.file(format, natkit([...plan, "2001:db8::/39", "--format", format]).stdout);
    const { stdout } = natkit(["map-calc", "--rules", file, "--field", "rule", PREFIX, "198.51.100.1:5000"]);
    assert.equal(stdout, `${RULE},offset=4\n2001:db8:100::/41,198.51.100.0/25,15,offset=4\n`);
  }
  const tooSmall = natkit([...plan, "2001:db8::/40"]);
  assert.deepEqual([tooSmall.status, tooSmall.stdout], [1, ""]);
  assert.match(tooSmall.stderr, /does not fit/);
});

const withNatkitOnPath = () => ({ cwd: ROOT, env: { PATH: `${dirname(executable())}:${process.env.PATH}` } });

test("every example in the help works when pasted", () => {
  const commands = ["", "embed", "extract", "plan", "suffix", "nat44", "openwrt"].map((name) =>
    `map-calc ${name}`
  );
  for (const command of [...commands, "dhcp", "dhcp decode", "dhcp encode"]) {
    const help = mustRun(["sh", "-c", `natkit ${command} --help`], withNatkitOnPath());
    for (const example of help.split("Examples:\n")[1].trimEnd().split("\n")) {
      const { status, stdout, stderr } = run(["sh", "-c", example], withNatkitOnPath());
      assert.deepEqual([status, stderr, stdout !== ""], [0, "", true], example);
    }
  }
  assert.match(
    natkit(["map-calc", "--help"]).stdout,
    /embed[^]*extract[^]*plan[^]*suffix[^]*nat44[^]*openwrt/,
  );
});

test("the example scripts run", () => {
  assert.match(
    mustRun(onThisRuntime("examples/map_calc.ts")),
    /192\.0\.2\.18:1232 +2001:db8:12:3400::\/56\n/,
  );
  const router = ["sh", join(ROOT, "examples/map_calc_router.sh"), "examples/map_rules.csv"];
  const commands = mustRun([...router, PREFIX, "wan0", "map0"], withNatkitOnPath());
  assert.match(commands, /2001:db8:12:3400:0:c000:212:34\/128 dev wan0[^]*snat to 192\.0\.2\.18:64720-64723/);
  assert.equal(run([...router, "3fff::/56", "wan0", "map0"], withNatkitOnPath()).status, 1);
});
