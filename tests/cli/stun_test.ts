// The commands on loopback. Nothing here names a server outside this host.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { join } from "node:path";

import { test } from "node:test";
import { readServerFile } from "../../lib/stun/probe/servers.ts";
import { freePort } from "../../lib/os/dgram.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { SOFTWARE, XOR_MAPPED_ADDRESS } from "../../lib/stun/wire/attributes.ts";
import { encodeSuccess } from "../../lib/stun/wire/encode.ts";
import { at, parsed } from "../stun/fixture.ts";
import { makeCertificate } from "../support/certificates.ts";
import { Child, eventually } from "../support/child.ts";
import { executable, mustRun, NATKIT, ROOT, run, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const stun = (args, options) => run([executable(), "stun", ...args], options);
const json = (args, options) => JSON.parse(mustRun([executable(), "stun", ...args, "--json"], options));

async function serve(files, args) {
  const env = { NATKIT_RUN_DIR: files.file("run") };
  const server = await new Child([...NATKIT, "stun", "server", ...args], { env }).prints(/ ready: /);
  const [, address, port] = /STUN on (\S+:(\d+))/.exec(server.stderr);
  return Object.assign(server, {
    address,
    port,
    report: () => JSON.parse(mustRun([executable(), "status", "--json"], { env })).services[0],
  });
}

test("a wildcard server answers from any loopback address, reloads its users, and stops cleanly", async () => {
  using files = scratch();
  const configure = (...lines) => files.file("stun.toml", ['listen = "0.0.0.0:0"', ...lines].join("\n"));
  await using server = await serve(files, ["-c", configure()]);

  const reload = (expected) => server.signal("SIGHUP").prints(expected);
  const asked = `127.0.0.9:${server.port}`;
  assert.match(stun(["bind", asked]).stdout, /^127\.0\.0\.1:\d+\n$/);

  configure('realm = "example.org"', `user-file = "users.txt"`, 'software = "mine"');
  files.file("users.txt", "\ufeffalice:won:der\r\n\r\n1700\\:bob:secret\r\n");
  await reload(/reloaded/);
  assert.deepEqual(stun(["bind", asked]), {
    status: 1,
    stdout: "",
    stderr:
      `natkit: ${asked} (UDP) answered 401 "Unauthenticated"\nGive a valid name and password with --user.\n`,
  });
  const { authenticated, software } = json(["bind", asked], { env: { NATKIT_USER: "alice:won:der" } });
  assert.deepEqual([authenticated, software], [true, "mine"]);

  files.file("stun.toml", 'listen = "127.0.0.1:0"');
  await reload(/keeping the old settings: the addresses and ports/);
  // Over UDP each retransmission counts too, so only TCP's counts are exact.
  const overUdp = server.report().counters;
  assert.ok(overUdp.bindings >= 2 && overUdp.challenges >= 2, JSON.stringify(overUdp));
  assert.ok(json(["bind", asked, "--transport", "tcp", "--user", "1700\\:bob:secret"]).authenticated);
  const { kind, authentication, counters } = server.report();
  assert.deepEqual([kind, authentication, counters.bindings, counters.challenges], [
    "stun",
    "long-term",
    overUdp.bindings + 1,
    overUdp.challenges + 1,
  ]);
  assert.equal(await server.signal("SIGTERM").ends(), 0);
  assert.doesNotMatch(server.stderr, /won:der|secret|warning/);
});

testNeeding(["openssl"], "RFC 3489 with a shared secret, and the other address", async () => {
  using files = scratch();
  const { cert, key } = makeCertificate(files, "server", "IP:127.0.0.1");
  const flags = ["--listen", "127.0.0.1:0", "--alternate", "127.0.0.2", "--require-shared-secret"];
  // A port that was free for UDP may be in use for TCP.
  await using server = await eventually(async () => {
    const port = String(await freePort({ address: 0, port: 0 }));
    return await serve(files, [...flags, "--cert", cert, "--pkey", key, "--tls-port", port]).catch(
      (error) => {
        if (!error.message.includes(`:${port} (TCP): it is in use`)) throw error;
      },
    );
  });
  const address = `127.0.0.1:${server.port}`;
  const result = json(["bind", address, "--shared-secret", "--ca", cert, "--change", "both"]);
  assert.deepEqual([result.authenticated, result.answeredFrom, result.nat], [
    true,
    result.otherAddress,
    false,
  ]);
  assert.match(stun(["bind", address, "--classic"]).stderr, /answered 401/);
  assert.match(stun(["bind", address, "--shared-secret"]).stderr, /certificate that is not accepted/);
  const other = makeCertificate(files, "other", "IP:127.0.0.1");
  assert.match(
    stun(["server", "--check", "--listen", "::", "--cert", cert, "--pkey", other.key]).stderr,
    /--pkey: .* does not hold the certificate's private key/,
  );
});

test("servers come from the operands, a file or the environment, and the JSON has both families", async () => {
  using files = scratch();
  await using server = await serve(files, ["--listen", "[::1]:0", "--no-tcp"]);
  const list = files.file(
    "servers.txt",
    Buffer.from(`\ufeff# mine\r\n\r\n STUN:${server.address} # near\r\n`, "utf16le"),
  );
  const probe = ["probe", "--timeout", "20"];
  const reports = [
    json([...probe, server.address]),
    json([...probe, "--servers", list]),
    json([...probe, "-6"], { env: { NATKIT_STUN_SERVERS: `${server.address},` } }),
  ];
  for (const { ipv4, ipv6 } of reports) {
    assert.match(ipv6.mappedAddress, /^\[::1\]:\d+$/);
    assert.deepEqual([ipv6.nat, ipv6.mapping, ipv6.filtering, ipv6.classicType], [
      false,
      "endpoint-independent",
      "unknown",
      "unknown",
    ]);
    assert.deepEqual([ipv4.mappedAddress, ipv4.nat, ipv4.mapping, ipv4.filtering, ipv4.classicType], [
      null,
      null,
      "unknown",
      "unknown",
      "unknown",
    ]);
  }
  assert.match(
    stun(["probe", "--servers", files.file("bad.txt", "127.0.0.1\n\n127.0.0.1:99999")]).stderr,
    /bad.txt line 3: "127.0.0.1:99999"/,
  );
  assert.match(stun(["bind", server.address, "--transport", "tcp"]).stderr, /refuses the traffic/);
});

test("a server's text stays text, and one that ignores --change is a failure", async () => {
  const socket = createSocket("udp4").on("message", (bytes, { address, port }) => {
    const fields = [
      field(XOR_MAPPED_ADDRESS, at("192.0.2.1:5")),
      field(SOFTWARE, "evil\x1b[2J\nPublic address"),
    ];
    socket.send(encodeSuccess(parsed(bytes), fields), port, address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  await using client = new Child([
    executable(),
    "stun",
    "bind",
    `127.0.0.1:${socket.address().port}`,
    "-v",
    "--change",
    "port",
  ]);
  assert.equal(await client.ends().finally(() => socket.close()), 1);
  assert.match(client.stdout, /^Software +evil\\x1b\[2J\\x0aPublic address$/m);
  assert.match(client.stderr, /ignored --change/);
});

test("wrong usage names its cause and exits with 2", () => {
  const LOCAL = "127.0.0.1";
  const server = (...args) => ["server", "--check", "--listen", LOCAL, ...args];
  const mistakes = [
    [["probe", LOCAL, "-4", "-6"], /exclude each other/],
    [["probe", LOCAL, "-6"], /not an IPv6 address/],
    [["probe", LOCAL, "--timeout", "0"], /--timeout: "0"/],
    [["probe", LOCAL, "--interval", "1"], /--interval: .*without --watch/],
    [["probe", `turn:${LOCAL}`], /not a stun: or stuns: URI/],
    [["bind"], /SERVER/],
    [["bind", LOCAL, "-6"], /not an IPv6 address/],
    [["bind", `stuns:${LOCAL}`], /TLS needs a name/],
    [["bind", LOCAL, "--ca", "x"], /--ca has no effect/],
    [["bind", LOCAL, "--transport", "tcp", "--change", "port"], /--change: .*only over UDP/],
    [["bind", LOCAL, "--user", "hunter2"], /--user: the secret value is not valid/],
    [["server"], /--listen is missing/],
    [["server", "--check", "--listen", "0.0.0.0", "--alternate", LOCAL], /--alternate: .*wildcard/],
    [server("--alternate", LOCAL), /both address and port/],
    [server("--alternate", "::1"), /no IPv6 listening address/],
    [server("--listen", "0.0.0.0"), /overlaps/],
    [server("--user", "a:b"), /--user: users need a realm/],
    [server("--tls-port", "443"), /without TLS/],
    [server("--require-shared-secret"), /over TLS/],
    [server("--external-ip", `${LOCAL}/192.0.2.1`), /does not listen on 192.0.2.1/],
  ];
  for (const [args, pattern] of mistakes) {
    const { status, stdout, stderr } = stun(args);
    assert.deepEqual([status, stdout, stderr.split("\n").length], [2, "", 3], `${args}: ${stderr}`);
    assert.match(stderr, pattern);
  }
});

test("the examples are accepted, and what --check prints is a configuration with secrets masked", () => {
  using files = scratch();
  const examples = [...stun(["server", "--help"]).stdout.matchAll(/^ {2}natkit stun (.*)/gm)].map((
    [, line],
  ) => line.split(" "));
  assert.equal(examples.length, 3);
  for (const args of examples) {
    assert.doesNotMatch(mustRun([executable(), "stun", ...args, "--check"]), /wonderland/);
  }
  const shown = stun(["server", "--check", "-c", join(ROOT, "examples/stun_server.toml")]).stdout;
  assert.match(shown, /alternate = .*"192.0.2.2:3479"/);
  assert.equal(stun(["server", "--check", "-c", files.file("again.toml", shown)]).stdout, shown);
  assert.equal(readServerFile(join(ROOT, "examples/stun_servers.txt")).length, 2);
});
