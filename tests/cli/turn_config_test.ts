import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { test } from "node:test";
import { natkit, ROOT, scratch } from "../support/cli.ts";

function check(content, ...flags) {
  using files = scratch();
  return natkit(["turn-server", "--check", "--json", "-c", files.file("turnserver.conf", content), ...flags]);
}

const GUIDE = `# as the guides have it
listening-port=3479 # not the default
listening-ip 127.0.0.1
external-ip=203.0.113.7/127.0.0.1
use-auth-secret
static-auth-secret=hunter#2
realm="example.org"
user-quota=12 # 4 streams a call
denied-peer-ip=8.0.0.0-8.255.255.255
denied-peer-ip=2001:db8::/127
stale-nonce
no-tlsv1
no-tlsv1_1
no-tcp-relay
no-cli
mobility
`;

test("a turnserver.conf is read in any encoding, with its secret masked and what is unsupported named", () => {
  const { stdout, stderr } = check(GUIDE);
  const settings = JSON.parse(stdout);
  assert.deepEqual([
    settings["listening-port"],
    settings.realm,
    settings["user-quota"],
    settings["no-tcp-relay"],
  ], [3479, "example.org", 12, true]);
  assert.deepEqual(settings["denied-peer-ip"], ["8.0.0.0-8.255.255.255", "2001:db8::-2001:db8::1"]);
  assert.match(stderr, /^.*line 16: mobility is not supported.*\n$/);
  assert.doesNotMatch(stdout, /hunter/);
  assert.equal(
    check(Buffer.from(`\ufeff${GUIDE.replace("no-cli", "No-CLI").replaceAll("\n", "\r\n")}`, "utf16le"))
      .stdout,
    stdout,
  );
  assert.equal(
    natkit(["turn-server", "--check", "-c", join(ROOT, "examples/turnserver.conf")], {
      env: { NATKIT_STATIC_AUTH_SECRET: "s" },
    }).status,
    0,
  );
});

test("what would be unsafe or cannot work stops the start, naming its line", () => {
  for (
    const [line, cause] of [
      ["no-auth", /line 2: no-auth is not supported/],
      ["userdb=/var/db/turndb", /line 2: userdb is not supported/],
      ["denied-peer-ips=10.0.0.0/8", /line 2: unknown option.*\nDid you mean denied-peer-ip/],
      ["denied-peer-ip=10.0.0.9-10.0.0.1", /line 2: .*ends before it starts/],
      ["allowed-peer-ip=10.0.0.1-::1", /line 2: .*mixes/],
      ["cert=/absent.crt\npkey=/absent.key", /line 2: cannot read "\/absent.crt"/],
      ["use-auth-secret", /line 2: use-auth-secret has no secret/],
      ["listening-ip=127.0.0.1\nexternal-ip=203.0.113.7/10.9.9.9", /10.9.9.9, which is no address/],
      ["user=hunter2", /line 2: the secret value is not valid/],
    ]
  ) {
    const { status, stderr } = check(`user=alice:secret\n${line}\n`);
    assert.match(stderr, cause);
    assert.deepEqual([status, stderr.includes("hunter2")], [2, false]);
  }
  assert.match(check("realm=example.org\n").stderr, /never runs an open relay/);
});

test("no odd character hides a line, long files are read, and longer ones are refused", () => {
  assert.match(check("user=a:b\ndenied-peer-ip=8.8.8.8\u2028x\n").stderr, /line 2: /);
  const spacious = `${"\n".repeat(500_000)}user=a:b\nrealm=a${" ".repeat(500_000)}# b\n`;
  assert.equal(JSON.parse(check(spacious).stdout).realm, "a");
  assert.match(check("#".repeat(17 << 20)).stderr, /16 MiB/);
});
