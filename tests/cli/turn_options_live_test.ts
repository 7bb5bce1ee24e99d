import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { certificateFor, CREDENTIALS, startTurn, turnClient } from "../lab/turn.ts";
import { executable, mustRun } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

/** Runs the rest with a /dev/log of its own, and prints what comes there. */
const WITH_SYSLOG = `
import os, socket, subprocess, sys
subprocess.run("mount -t tmpfs none /dev; mknod /dev/null c 1 3; mknod /dev/urandom c 1 9", shell=True, check=True)
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
if os.fork() > 0:
    os.execv(sys.argv[1], sys.argv[1:])
log.settimeout(60)
for line in iter(lambda: log.recv(4096).decode(), None):
    print(line, flush=True)
    if " ready: " in line: break
`;
const CIPHER = "ECDHE-ECDSA-AES256-GCM-SHA384";

testNeeding(
  ["root", "openssl", "python3"],
  "the options for TLS, transports and the log take effect",
  async () => {
    await using lab = new Lab();
    const host = lab.host("relay");
    const { cert, key, flags } = certificateFor(lab.files, "IP:127.0.0.1");
    const [locked, log] = [lab.files.file("locked.key"), lab.files.file("log")];
    mustRun(["openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:hunter2", "-out", locked]);
    const common = [...CREDENTIALS, "-L", "127.0.0.1", "--workers", "1"];
    const lockedFlags = [...common, "--cert", cert, "--pkey", locked, "--pkey-pwd"];
    const [quiet] = await Promise.all([
      startTurn(
        host,
        [
          ...lockedFlags,
          "hunter2",
          "--cipher-list",
          CIPHER,
          "--no-udp",
          "--syslog",
          "--no-stdout-log",
          "--log-file",
          log,
        ],
        ["unshare", "--mount", "--propagation=slave", "python3", "-c", WITH_SYSLOG, executable()],
      ),
      startTurn(host, [...common, ...flags, "--no-tlsv1_2", "-p", "3479", "--tls-listening-port", "5350"]),
    ]);
    assert.match(quiet.stdout, /^<30>.*natkit\[\d+\]: .*ready: /m);

    const shakes = (port, ...options) =>
      host.run(`openssl s_client -connect 127.0.0.1:${port} ${options.join(" ")} </dev/null`).status === 0;
    for (const version of ["-tls1_2", "-dtls1_2"]) {
      assert.ok(shakes(5349, version, "-cipher", CIPHER), version);
      assert.ok(!shakes(5349, version, "-cipher", "ECDHE-ECDSA-AES128-GCM-SHA256"), version);
    }
    assert.deepEqual([shakes(5350, "-tls1_2"), shakes(5350, "-tls1_3")], [false, true]);
    const [udp, tcp] = await Promise.all([
      turnClient(host, "turn:127.0.0.1?transport=udp", "--timeout", "1"),
      turnClient(host, "turn:127.0.0.1?transport=tcp", "--timeout", "20"),
    ]);
    assert.deepEqual([udp.failedStep, tcp.ok], ["reachability", true]);
    assert.match(readFileSync(log, "utf8"), /ready: /);
    assert.doesNotMatch(quiet.stderr, /ready/);
    assert.match(
      host.run([executable(), "turn-server", ...lockedFlags, "wrong", "--check"]).stderr,
      /locked.key/,
    );
  },
);

testNeeding(["root", "openssl"], "no-tls, no-dtls and the client's family switches take effect", async () => {
  await using lab = new Lab();
  const host = lab.host("relay");
  const [cert, key] = ["rsa.crt", "rsa.key"].map((name) => lab.files.file(name));
  host.must(`openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=relay -out ${cert} -keyout ${key}`);
  const start = (port, ...flags) =>
    startTurn(host, [
      ...[...CREDENTIALS, "--workers", "1", "--cert", cert, "--pkey", key],
      ...["-p", port, "--tls-listening-port", port, ...flags],
    ], [executable()]);
  const [noTls, noDtls] = await Promise.all([
    start("3478", "--no-tls", "--dh-file", "/absent"),
    start("3479", "--no-dtls"),
  ]);
  assert.match(noTls.stderr, /dh-file has no effect.*\(udp, tcp, dtls\)/s);
  assert.match(noDtls.stderr, /\(udp, tcp, tls\)/);
  const shakes = (port, cipher) =>
    host.run(`openssl s_client -connect 127.0.0.1:${port} -tls1_2 -cipher ${cipher} </dev/null`).status === 0;
  // The last has no forward secrecy.
  const suite = "ECDHE-RSA-AES128-GCM-SHA256";
  assert.deepEqual([shakes(3478, suite), shakes(3479, suite), shakes(3479, "AES128-GCM-SHA256")], [
    false,
    true,
    false,
  ]);

  const [ipv6Relay, ...misfits] = await Promise.all([
    turnClient(host, "127.0.0.1", "--ipv6-relay", "--timeout", "20"),
    turnClient(host, "127.0.0.1", "-6"),
    turnClient(host, "[::1]", "-4"),
  ]);
  assert.match(ipv6Relay.relayedAddress, /^\[::1\]:/);
  assert.deepEqual(misfits.map(({ failedStep }) => failedStep), ["dns", "dns"]);
});
