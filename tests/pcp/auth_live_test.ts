// Real EAP-TTLS, on the executable.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import process from "node:process";
import { CARRIER, carrierLab, HOME_WAN, isReachable, output, upnpc } from "../igd/lab.ts";
import { Sockets } from "../interop/pcp_server_support.ts";
import { FAR, nat64Lab, POOL } from "../lab/nat64.ts";
import { GATEWAY, gatewayLab, INSIDE, natpmpc, OUTSIDE, statusOf } from "../lab/pcp.ts";
import { HOST6, reload, startNatkit } from "../lab/topologies.ts";
import { rowsOf } from "../lab/watch.ts";
import { makeCertificate } from "../support/certificates.ts";
import { eventually } from "../support/child.ts";
import { executable, run, scratch } from "../support/cli.ts";
import { startHostapd } from "../support/hostapd.ts";
import { testNeeding } from "../support/needs.ts";

const NEEDS = ["root", "nft", "openssl"];
const SERVER = "pcp server --internal lan --external wan --min-lifetime 1";

const start = (host, line) => startNatkit(host, line.split(" "), [executable()]);

/** What a client command prints with `--json`, and its `stderr`. */
async function ask(host, line) {
  const child = host.start([executable(), "pcp", ...line.split(" "), "--json", "--timeout", "30"]);
  await child.closed;
  assert.notEqual(child.stdout, "", child.stderr);
  return { ...JSON.parse(child.stdout), stderr: child.stderr };
}

async function assertCarries(inside, outside, port, { externalAddress, externalPort }) {
  await inside.listen(port);
  await inside.gets(port, outside.send(4000, [externalAddress, externalPort]));
}

testNeeding(
  [...NEEDS, "python3", "natpmpc"],
  "the built-in server serves its users, and nobody else",
  async () => {
    await using lab = await gatewayLab();
    const { inside, gateway, outside, files } = lab;
    const { cert, key } = makeCertificate(files, "gateway", "DNS:gateway.example");
    const stranger = makeCertificate(files, "stranger", "DNS:gateway.example");
    const users = files.file("users", "# The household\nbob:other\n");
    const flags =
      `${SERVER} --require-auth --cert ${cert} --pkey ${key} --user alice:se:cret --users-file ${users}`;
    const server = await start(gateway, flags);
    const [alice, bob] = ["alice:se:cret", "bob:other"].map((user) => `--user ${user} --ca ${cert}`);

    const mapped = await ask(inside, `map udp 5000 ${alice} --server-name gateway.example`);
    assert.equal(mapped.result, "SUCCESS");
    await assertCarries(new Sockets(inside, INSIDE.ipv4), new Sockets(outside, OUTSIDE.ipv4), 5000, mapped);
    for (
      const [line, result, message] of [
        ["map udp 5001", "AUTHENTICATION_REQUIRED", /Give --user/],
        ["announce", "AUTHENTICATION_REQUIRED", /Give --user/],
        ["map udp 5001 --nat-pmp", "NOT_AUTHORIZED", /refused/],
        [`map udp 5001 --user alice:guess --ca ${cert}`, "AUTHENTICATION_FAILED", /name and password/],
        [
          `map udp 5001 --user alice:se:cret --ca ${stranger.cert}`,
          "AUTHENTICATION_FAILED",
          /failed: .*certificate/,
        ],
        [`announce ${alice} --server-name other.example`, "AUTHENTICATION_FAILED", /failed: .*certificate/],
        // The nonce is in the store that both share.
        [`unmap udp 5000 ${bob}`, "NOT_AUTHORIZED", /refused/],
        [`announce -6 ${bob}`, "SUCCESS", /^$/],
        [`peer udp 5002 ${OUTSIDE.ipv4}:53 ${bob}`, "SUCCESS", /^$/],
      ]
    ) {
      const answer = await ask(inside, line);
      assert.equal(answer.result, result, line);
      assert.match(answer.stderr, message, line);
    }
    assert.match(await natpmpc(inside, `-g ${GATEWAY.lan} -a 5001 5001 udp 600`), /not authorized/i);
    assert.match(
      gateway.must([executable(), "status", "--list", "mappings"]),
      /:5000 .* alice\b.*\n.*:5002 .* bob\b/,
    );
    const { counters } = await eventually(async () => {
      const status = await statusOf(lab);
      return status.authSessions === 0 && status;
    }, () => "the clients to end their sessions");
    assert.deepEqual([counters.authFailures, counters.authRefusedByClient], [1, 2]);
    assert.match(server.stderr, /192\.168\.1\.10 failed to authenticate/);
    assert.doesNotMatch(server.stderr, /se:cret|guess/);

    const keep = (line) =>
      inside.start([executable(), "pcp", ...`map ${line} --keep --json --timeout 30`.split(" ")]);
    const kept = await keep(`udp 5003 --lifetime 8 ${bob}`).prints(/"mapped"/);
    await server.signal("SIGKILL").ends();
    const restarted = await start(gateway, `${flags} --session-lifetime 4`);
    // The new key has only the session's last second to come in. After a stall then, the next session must get one.
    for (let sessions = 0, isRenewed = false; !isRenewed; sessions++) {
      assert.ok(sessions < 12, "no session got a new key");
      await eventually(async () => {
        const { loginsAccepted, loginsRenewed } = (await statusOf(lab)).counters;
        isRenewed = loginsRenewed > 0;
        return isRenewed || loginsAccepted > sessions;
      }, () => "a new session or key");
    }
    assert.equal((await ask(inside, `unmap udp 5000 ${bob}`)).result, "NOT_AUTHORIZED");
    assert.equal((await ask(inside, `unmap udp 5000 ${alice}`)).result, "SUCCESS");
    await kept.signal("SIGTERM").prints(/"stopped","result":"SUCCESS"/);

    writeFileSync(users, "carol:new\n");
    writeFileSync(cert, readFileSync(stranger.cert));
    writeFileSync(key, readFileSync(stranger.key));
    assert.match(await reload(restarted), /^reloaded/);
    assert.equal((await ask(inside, `announce ${bob}`)).result, "AUTHENTICATION_FAILED");
    const program = `import { mapPort } from ${JSON.stringify(new URL("../../mod.ts", import.meta.url).href)};
    const credentials = { user: "carol", password: "new", ca: ${JSON.stringify(readFileSync(cert, "utf8"))} };
    const mapping = await mapPort("udp", 5004, { credentials, timeoutMs: 30000 });
    await mapping.close();
    console.log(mapping.externalAddress);`;
    assert.equal(
      await output(inside, [process.execPath, files.file("program.ts", program)]),
      `${GATEWAY.wan}\n`,
    );
  },
);

testNeeding(
  [...NEEDS, "hostapd", "upnpc"],
  "a client and an IGD authenticate through RADIUS to hostapd",
  async () => {
    await using lab = await carrierLab(true);
    const { home, carrier, files } = lab;
    // So long a certificate fills hostapd's default fragment, which is more than one PCP message holds.
    const names = Array.from({ length: 60 }, (_, index) => `DNS:radius-${index}.example`);
    const { cert, key } = makeCertificate(files, "radius", ...names);
    await using radius = await startHostapd(files, {
      cert,
      key,
      users: { alice: "secret" },
      fragmentSize: 1398,
      wrap: (command) => ["ip", "netns", "exec", carrier.namespace, ...command],
    });
    const secret = files.file("secret", `${radius.secret}\n`);
    const server = await start(
      carrier,
      `${SERVER} --radius 127.0.0.1:${radius.port} --radius-secret-file ${secret}`,
    );
    const results = [];
    for (const user of ["alice:secret", "alice:guess"]) {
      results.push((await ask(home, `map udp 5000 --user ${user} --ca ${cert}`)).result);
    }
    assert.deepEqual(results, ["SUCCESS", "AUTHENTICATION_FAILED"]);

    const igd = `pcp igd --internal lan --external wan --server ${CARRIER}`;
    const anonymous = await start(home, igd);
    assert.match(await upnpc(lab, "-a @ 7001 8001 TCP"), /failed with code 606/);
    await anonymous.signal("SIGTERM").ends();
    await start(home, `${igd} --user alice:secret --ca ${cert}`);
    await eventually(async () => /8001 TCP is redirected/.test(await upnpc(lab, "-a @ 7001 8001 TCP")));
    assert.equal(await isReachable(lab, "tcp", 8001), true);
    const rows = await rowsOf(lab, "mappings", {}, "wan");
    assert.ok(
      rows.length >= 2 &&
        rows.every(({ user, internal }) => user === "alice" && internal.startsWith(HOME_WAN)),
    );
    assert.ok((await statusOf(lab)).counters.radiusRejects > 0);
    writeFileSync(secret, "another\n");
    assert.match(await reload(server), /^reload failed.*RADIUS server or secret/);
  },
);

testNeeding([...NEEDS, "python3"], "a translator's PCP server authenticates too", async () => {
  await using lab = await nat64Lab();
  const { cert, key } = makeCertificate(lab.files, "gateway", "DNS:gateway.example");
  await start(
    lab.gateway,
    `xlat nat64 --pool ${POOL} --workers 1 --pcp 2001:db8:6::1 --pcp-require-auth --pcp-cert ${cert} ` +
      `--pcp-pkey ${key} --pcp-user alice:secret`,
  );
  const map = "map udp 5000 --server 2001:db8:6::1 --external-address 0.0.0.0";
  assert.equal((await ask(lab.host6, map)).result, "AUTHENTICATION_REQUIRED");
  const mapped = await ask(lab.host6, `${map} --source ${HOST6.own} --user alice:secret --ca ${cert}`);
  await assertCarries(new Sockets(lab.host6, HOST6.own), new Sockets(lab.far, FAR.own), 5000, mapped);
});

testNeeding(["openssl"], "--check masks the secrets, and settings that would not protect are refused", () => {
  using files = scratch();
  const { cert, key } = makeCertificate(files, "gateway", "DNS:gateway.example");
  const natkit = (line) => run([executable(), ...line.split(" ")]);
  const own = `--cert ${cert} --pkey ${key} --user alice:hunter2`;
  for (
    const line of [
      `${SERVER} --require-auth ${own}`,
      `${SERVER} --radius radius.example --radius-secret hunter2`,
      "xlat nat64 --pcp 2001:db8::1 --pcp-radius 192.0.2.9 --pcp-radius-secret hunter2",
      `pcp igd --internal lan --server 192.0.2.1 --user alice:hunter2 --ca ${cert}`,
    ]
  ) {
    const { stdout, stderr } = natkit(`${line} --check`);
    assert.match(stdout, /"\*{8}"/, stderr);
    assert.doesNotMatch(stdout, /hunter2/);
  }
  for (
    const [line, message] of [
      [`${SERVER} ${own} --check`, /--cert: nobody is asked to authenticate\nAdd --require-auth/],
      [`${SERVER} --require-auth --check`, /no certificate/],
      [`${SERVER} --require-auth --cert ${cert} --pkey ${key} --check`, /no user/],
      [`${SERVER} --require-auth ${own} --user alice:again --check`, /"alice" is given twice/],
      [`${SERVER} --radius 192.0.2.9 --check`, /its secret is missing/],
      [`${SERVER} --radius 192.0.2.9 --radius-secret s ${own} --check`, /--cert: the RADIUS server has/],
      ["xlat nat64 --pcp 2001:db8::1 --pcp-user a:b --check", /Add --pcp-require-auth/],
      ["pcp announce --server 127.0.0.1 --user a:b", /Add --ca FILE/],
      [`pcp announce --server 127.0.0.1 --ca ${cert}`, /Add --user/],
      [`pcp announce --server 127.0.0.1 --user a:b --ca ${key}`, /--ca: .* holds no certificate/],
      [`pcp announce --server 127.0.0.1 --user a:b --ca ${cert} --nat-pmp`, /NAT-PMP has no authentication/],
    ]
  ) {
    const { status, stderr } = natkit(line);
    assert.equal(status, 2, line);
    assert.match(stderr, message);
  }
});
