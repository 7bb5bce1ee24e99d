// What every command has in common, seen through `xlat siit`.
import assert from "node:assert/strict";
import { truncateSync } from "node:fs";
import { Buffer } from "node:buffer";
import process from "node:process";
import { test } from "node:test";
import { parse } from "smol-toml";
import {
  optional,
  repeated,
  resolveSettings,
  secret,
  showSettings,
  withSecretFiles,
} from "../../cli/framework/settings.ts";
import { integer, text } from "../../cli/framework/value_types.ts";
import { natkit, scratch } from "../support/cli.ts";

const PREFIX = ["--prefix", "2001:db8:64::/96"];
// Every run has --check, so that none can touch this machine.
const check = (...flags) => natkit(["xlat", "siit", "--check", ...flags]);
const effective = (...flags) => JSON.parse(check("--json", ...flags).stdout);

function assertUsageError({ status, stdout, stderr }, cause, remedy = /./) {
  const [first, second, ...rest] = stderr.split("\n");
  assert.deepEqual([status, stdout, rest], [2, "", [""]], stderr);
  assert.match(first, cause);
  assert.match(second, remedy);
}

test("--check prints the effective settings as TOML that reads back the same", () => {
  using files = scratch();
  const { stdout } = check(
    ...PREFIX,
    "--eam",
    "192.0.2.1=2001:DB8:0::1",
    "--no-routes",
    "--icmp-rate",
    "unlimited",
  );
  const settings = parse(stdout);
  assert.deepEqual(settings.eam, ["192.0.2.1/32=2001:db8::1/128"]);
  assert.deepEqual([settings["ipv4-addr"], settings["no-routes"], settings["lowest-ipv6-mtu"]], [
    "192.0.0.8",
    true,
    1280,
  ]);
  assert.equal(check("-c", files.file("again.toml", stdout)).stdout, stdout);
});

test("flags win over the file, a list as a whole", () => {
  using files = scratch();
  const file = files.file(
    "a.toml",
    'prefix = "64:ff9b::/96"\ntun = "file0"\nipv4-mtu = 1400\nroute = ["10.0.0.0/8"]',
  );
  const settings = effective("--config", file, "--tun", "flag0", "--route", "192.0.2.0/24");
  assert.deepEqual([settings.tun, settings["ipv4-mtu"], settings.route], ["flag0", 1400, ["192.0.2.0/24"]]);
});

test("files read the same with a BOM, CRLF, UTF-16, blank lines and other letter case", () => {
  using files = scratch();
  const encodings = [
    (content) => `\ufeff${content.replaceAll("\n", "\r\n\r\n")}`,
    (content) => Buffer.from(`\ufeff${content}`, "utf16le"),
    (content) => Buffer.from(content, "utf16le").swap16(),
    (content) =>
      content.toUpperCase().replace("EAMS", "eams").replace("FALSE", "false").replace("EAM-", "EAM_"),
  ];
  const read = (encode) => {
    files.file("eams", encode("# mine\n192.0.2.1=2001:db8::a\n"));
    const content =
      'prefix = "64:ff9b::/96"\neam-file = "eams"\nipv4-addr = "192.0.2.1"\nstrict-wkp = false\n';
    return effective("-c", files.file("natkit.toml", encode(content)));
  };
  const plain = read((content) => content);
  assert.deepEqual([plain["ipv6-addr"], plain["no-strict-wkp"]], ["2001:db8::a", true]);
  for (const encode of encodings) assert.deepEqual(read(encode), plain);
});

test("a bad flag is named with its value, and the remedy follows", () => {
  assertUsageError(check(), /--prefix is missing/, /--prefix 2001:db8:64::\/96/);
  assertUsageError(
    check("--prefix", "2001:db8::/80"),
    /--prefix: "2001:db8::\/80"/,
    /32, 40, 48, 56, 64 or 96/,
  );
  assertUsageError(check(...PREFIX, "--ipv6-mtu", "1000"), /--ipv6-mtu: "1000" .* from 1280/);
  assertUsageError(check(...PREFIX, "--ipv4-addr", "127.0.0.1"), /--ipv4-addr: "127.0.0.1"/);
  assertUsageError(check(...PREFIX, "--tun", "a\x1b[2J"), /--tun: "a\\x1b\[2J"/);
  assertUsageError(check(...PREFIX, ...PREFIX), /prefix is given 2 times/);
  assertUsageError(check(...PREFIX, "--prefx"), /unknown option '--prefx'/, /Did you mean --prefix/);
  assertUsageError(check(...PREFIX, "stray"), /too many arguments/, /natkit xlat siit --help/);
  assertUsageError(check(...PREFIX, "--write", "out"), /--write: .* without --read/);
  assertUsageError(check(...PREFIX, "--no-routes", "--route", "10.0.0.0/8"), /contradicts/);
  assertUsageError(check(...PREFIX, "--datapath", "kernel", "--explain"), /cannot explain/, /userspace/);
  assertUsageError(check(...PREFIX, "--eam-file", "absent"), /--eam-file: cannot read "absent"/);
  assert.match(check(...PREFIX, "--read", "in", "--workers", "2").stderr, /--workers has no effect/);
});

test("a bad setting in a file is named with its line", () => {
  using files = scratch();
  const withFile = (...lines) =>
    check("-c", files.file("f.toml", ["# natkit", 'prefix = "64:ff9b::/96"', ...lines].join("\n")));
  assertUsageError(withFile("wokers = 2"), /f.toml line 3: unknown key "wokers"/, /Did you mean workers/);
  assertUsageError(withFile("", "workers = 0"), /f.toml line 4: "0"/);
  assertUsageError(
    withFile("eam = [", '"192.0.2.1=::1",', '"192.0.2.999=::2",', "]"),
    /f.toml line 5: "192.0.2.999"/,
  );
  assertUsageError(
    withFile('eam = ["192.0.2.1=::1",', '"192.0.2.1=::2"]'),
    /line 4: .* already mapped .*line 3/,
  );
  assertUsageError(withFile("tun = six0"), /f.toml line 3: not valid TOML/, /quotes/);
  assertUsageError(withFile('no-routes = "yes"'), /line 3: no-routes must be true or false/);
  assertUsageError(withFile("[xlat]", "workers = 1"), /line 3: unknown key "xlat"/);
  assertUsageError(withFile('Prefix = "64:ff9b::/96"'), /line 3: prefix is set twice/);
});

test("a stack trace shows only with --debug", () => {
  assert.doesNotMatch(check().stderr, /\n +at /);
  assert.match(check("--debug").stderr, /\n +at /);
});

test("a secret comes from a flag, a file or the environment, and is never shown", () => {
  using files = scratch();
  const settings = {
    testUser: secret(repeated(text("NAME:PASSWORD"), "")),
    testPin: secret(optional(integer(0, 99), "")),
  };
  const resolve = (given) =>
    resolveSettings(settings, [
      new Map(Object.entries(given).map(([key, text]) => [key, [{ text, origin: key }]])),
    ]).values;
  assert.deepEqual(Object.keys(withSecretFiles(settings)), [
    "testUser",
    "testUserFile",
    "testPin",
    "testPinFile",
  ]);

  process.env.NATKIT_TEST_PIN = "42";
  const values = resolve({ testUser: "a:1", testUserFile: files.file("users", "\ufeffb:2\r\n\r\nc:3\r\n") });
  delete process.env.NATKIT_TEST_PIN;
  assert.deepEqual(values, { testUser: ["a:1", "b:2", "c:3"], testPin: 42 });
  assert.doesNotMatch(JSON.stringify(showSettings(settings, values)), /\d/);
  assert.throws(
    () => resolve({ testPin: "hunter2" }),
    (error) => !/hunter2/.test(error.stack + error.cause.stack + error.remedy),
  );
});

test("a value saved in Latin-1 is refused, and a comment is not", () => {
  using files = scratch();
  const latin1 = (text) => check(...PREFIX, "-c", files.file("a.toml", Buffer.from(text, "latin1")));
  assertUsageError(latin1('eam-file = ["caf\xe9"]'), /a.toml.*not valid UTF-8/);
  assert.equal(latin1("# caf\xe9\n").status, 0);
});

test("a file over the size limit is refused, even one that never ends", () => {
  assertUsageError(check("-c", "/dev/zero"), /"\/dev\/zero" is over the limit of 16 MiB/);
  using files = scratch();
  truncateSync(files.file("huge.csv", ""), 2 ** 33);
  assertUsageError(
    check("--prefix", "64:ff9b::/96", "--eam-file", files.file("huge.csv")),
    /over the limit of \d+ MiB/,
  );
  truncateSync(files.file("huge.toml", ""), 2 ** 30);
  assertUsageError(check("-c", files.file("huge.toml")), /over the limit of 16 MiB/);
  assertUsageError(
    natkit(["turn-client", "turns:127.0.0.1", "--user", "a:b", "--ca", files.file("huge.toml")]),
    /--ca: .* over the limit of 1 MiB/,
  );
});
