// The commands and the library against a scripted server on loopback.
import assert from "node:assert/strict";
import { closeSync, constants, openSync, readFileSync, statSync, writeSync } from "node:fs";
import { test } from "node:test";
import { mapPort } from "../../mod.ts";
import { bindUdp } from "../../lib/os/dgram.ts";
import { encodeErrorResponse, encodeResponse, parseRequest } from "../../lib/pcp/wire/message.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { Child, eventually } from "../support/child.ts";
import { mustRun, NATKIT, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

/** Grants up to 32 TCP or UDP ports from 6000, refuses port 22, and ignores port 9. */
async function setUp() {
  const [files, socket] = [scratch(), await bindUdp({ address: 0x7f000001, port: 0 })];
  const [server, requests, children] = [`127.0.0.1:${socket.address().port}`, [], []];
  const epoch = () => Math.floor(performance.now() / 1000);
  const heard = new Set();
  let client;
  const grant = (request, changes = {}) => {
    const options = request.options.map((option) => ({ ...option, size: Math.min(option.size, 32) }));
    const fields = { options, externalAddress: 0xc0000203, externalPort: 6000, result: 0, epoch: epoch() };
    socket.send(encodeResponse({ ...request, ...fields, ...changes }), client.port, client.address);
  };
  socket.on("message", (bytes, sender) => {
    const { request } = parseRequest(bytes);
    // Loopback loses nothing, so a retransmission shows only that somebody stalled.
    const datagram = `${sender.port} ${bytes.toString("hex")}`;
    if (!request || heard.has(datagram)) return;
    heard.add(datagram);
    requests.push(request);
    client = sender;
    if (request.internalPort === 22) {
      socket.send(encodeErrorResponse(bytes, RESULT.NOT_AUTHORIZED, epoch()), sender.port, sender.address);
    } else if (request.internalPort !== 9) grant(request, request.protocol === 0 ? { options: [] } : {});
  });
  const start = (line) => {
    const args = [...line.split(" "), ...line.startsWith("list") ? [] : ["--server", server]];
    const child = new Child([...NATKIT, "pcp", ...args], { env: { NATKIT_STATE_DIR: files.path } });
    children.push(child);
    // A later run may get its port.
    child.process.on("exit", () => heard.clear());
    return child;
  };
  return {
    files,
    server,
    requests,
    grant,
    start,
    async run(line, status = 0) {
      const child = start(line);
      assert.equal(await child.ends(), status, `${line}: ${child.stderr}`);
      return child;
    },
    async [Symbol.asyncDispose]() {
      await Promise.all(children.map((child) => child[Symbol.asyncDispose]()));
      socket.close();
      files[Symbol.dispose]();
    },
  };
}

test("runs at once and later share one private nonce, and a set is renewed and deleted whole", async () => {
  await using world = await setUp();
  const { run, requests, server } = world;
  const line = "map UDP 50000 --port-set 100 --filter 198.51.100.0/24:53 --json";
  const [first] = await Promise.all([run(line), run(line), run(line)]);
  const mapping = {
    protocol: "udp",
    internalAddress: "127.0.0.1",
    internalPort: 50000,
    externalAddress: "192.0.2.3",
    externalPort: 6000,
    portCount: 32,
    lifetime: 7200,
    remote: null,
    server,
    via: "pcp",
  };
  assert.deepEqual(JSON.parse(first.stdout), { result: "SUCCESS", ...mapping });
  assert.match(first.stderr, /gave 32 of the 100 ports/);
  assert.equal(statSync(world.files.file("pcp-client.sqlite")).mode & 0o777, 0o600);

  const [renewed, listed, overlapping] = await Promise.all([
    run("map udp 50000"),
    run("list --json"),
    run("map udp 50031", 1),
  ]);
  assert.equal(
    renewed.stdout,
    `udp 192.0.2.3:6000-6031 -> 127.0.0.1:50000-50031 for 7200 s (PCP, ${server})\n`,
  );
  assert.deepEqual(JSON.parse(listed.stdout).mappings.map((one) => ({ ...one, lifetime: 7200 })), [mapping]);
  assert.match(overlapping.stderr, /port 50031 is already part of the mapping made for port 50000/);
  await run("unmap udp 50000");
  assert.deepEqual(
    requests.slice(-2).map((
      one,
    ) => [
      one.lifetime,
      one.externalPort,
      ...one.options.map(({ size, prefixLength }) => size ?? prefixLength),
    ]),
    [[7200, 6000, 0, 100], [0, 0, 100]],
  );
  assert.equal(new Set(requests.map(({ nonce }) => nonce.toHex())).size, 1);
  assert.equal((await run("list")).stdout, "");
});

test("failures say what happened and what to do, and a damaged store is kept", async () => {
  await using world = await setUp();
  world.files.file("pcp-client.sqlite", "not a database, but somebody's notes");
  const refused = await world.run("map tcp 22 --json", 1);
  assert.equal(JSON.parse(refused.stdout).result, "NOT_AUTHORIZED");
  assert.match(
    refused.stderr,
    /keeping .*unread.*\nnatkit: .* refused with NOT_AUTHORIZED: its policy.*\nTry a port/,
  );
  assert.match(readFileSync(world.files.file("pcp-client.sqlite.unread"), "utf8"), /notes/);

  await Promise.all([
    ["map tcp 9 --timeout 0.1 --json", 1, /"NO_ANSWER".*no answer from 127/s],
    ["unmap tcp 22", 1, /no mapping of port 22 from 127.0.0.1 is stored/],
    ["map all 1 --port-set 65535", 0, /may have mapped every port/],
    ["map all 80", 2, /cannot map port 80 alone/],
    ["map udp 80 --parity", 2, /--parity: it applies to a set/],
    ["map udp 80 --prefer-failure", 2, /no port to insist on/],
    ["map udp 80 --nat-pmp --filter 192.0.2.1", 2, /--filter: NAT-PMP has no such/],
    ["peer udp 80 192.0.2.1", 2, /the peer: "192.0.2.1" has no port/],
  ].map(async ([line, status, pattern]) => {
    const { stdout, stderr } = await world.run(line, status);
    assert.match(stdout + stderr, pattern);
  }));
  assert.ok(world.requests.every(({ internalPort }) => internalPort !== 80));
});

test("--keep reports each change, and deletes on a signal, even one that comes before the answer", async () => {
  await using world = await setUp();
  const kept = await world.start("map tcp 8080 --keep --json --third-party 10.0.0.7").prints(/mapped/);
  const [request] = world.requests;
  world.grant(request);
  world.grant(request, { externalPort: 6001 });
  world.grant(request, { result: RESULT.NETWORK_FAILURE });
  assert.equal(await (await kept.prints(/will be asked for again/)).signal("SIGINT").ends(), 0);
  assert.deepEqual(
    kept.stdout.trim().split("\n").map((line) => JSON.parse(line))
      .map(({ event, result, internalAddress, externalPort }) =>
        `${event} ${result} ${internalAddress} ${externalPort}`
      ),
    [
      "mapped SUCCESS 10.0.0.7 6000",
      "renewed SUCCESS 10.0.0.7 6000",
      "mapped SUCCESS 10.0.0.7 6001",
      "failed NETWORK_FAILURE 10.0.0.7 null",
      "stopped SUCCESS 10.0.0.7 null",
    ],
  );

  const early = world.start("map tcp 9 --keep");
  await eventually(() => world.requests.at(-1).internalPort === 9);
  early.signal("SIGTERM");
  world.grant(
    await eventually(() => world.requests.find((one) => one.internalPort === 9 && one.lifetime === 0)),
  );
  assert.deepEqual([await early.ends(), early.stdout], [0, "tcp 127.0.0.1:9 is no longer mapped\n"]);
});

test("--keep deletes although its signal comes twice, and does not wait long for a silent server", async () => {
  await using world = await setUp();
  const kept = await world.start("map tcp 8080 --keep --json").prints(/mapped/);
  for (const signal of ["SIGSTOP", "SIGINT", "SIGTERM", "SIGCONT"]) kept.signal(signal);
  await eventually(() => world.requests.some(({ lifetime }) => lifetime === 0));
  await kept.ends();
});

testNeeding(
  ["mkfifo"],
  "--keep renews while its output is stuck, and deletes when the reader has gone",
  async () => {
    await using world = await setUp();
    const { files, requests, server } = world;
    const pipe = files.file("pipe");
    mustRun(["mkfifo", pipe]);
    const [reader, filler] = [constants.O_RDONLY, constants.O_WRONLY]
      .map((mode) => openSync(pipe, mode | constants.O_NONBLOCK));
    assert.throws(() => {
      for (;;) writeSync(filler, new Uint8Array(4096));
    }, { code: "EAGAIN" });
    closeSync(filler);
    const command = [...NATKIT, ..."pcp map tcp 8080 --keep --json --lifetime 2 --server".split(" "), server];
    await using kept = new Child(["sh", "-c", 'exec "$@" >"$0" 2>&1', pipe, ...command], {
      env: { NATKIT_STATE_DIR: files.path },
    });
    // A retransmission would suggest no port.
    const renewal = await eventually(() => requests.find(({ externalPort }) => externalPort === 6000));
    closeSync(reader);
    world.grant(renewal);
    assert.deepEqual([await kept.ends(), requests.at(-1).lifetime], [0, 0]);
  },
);

test("a set that is not answered yet keeps other runs out of its ports, and a refused one does not", async () => {
  await using world = await setUp();
  world.start("map udp 9 --port-set 10");
  await eventually(() => world.requests.length > 0);
  assert.match(
    (await world.run("map udp 18", 1)).stderr,
    /port 18 is already part of the mapping made for port 9/,
  );
  await world.run("map udp 22 --port-set 10", 1);
  await world.run("map udp 19 --port-set 10");
});

test("mapPort follows the server, and deletes once", async () => {
  await using world = await setUp();
  const { server, requests } = world;
  const news = [];
  const listeners = {
    onChange: ({ externalPort }) => news.push(externalPort),
    onLost: ({ code }) => news.push(code),
  };
  const mapping = await mapPort("udp", 5000, { server, portCount: 40, parity: true, ...listeners });
  assert.deepEqual([mapping.externalAddress, mapping.externalPort, mapping.portCount], [
    "192.0.2.3",
    6000,
    32,
  ]);
  world.grant(requests[0], { externalPort: 6002 });
  world.grant(requests[0], { result: RESULT.NOT_AUTHORIZED });
  await eventually(() => news.length === 2);
  assert.deepEqual([news, mapping.externalPort], [[6002, "permission"], 6002]);
  await Promise.all([mapping.close(), mapping.close()]);
  assert.deepEqual(requests.map(({ lifetime, options }) => [lifetime, options[0].parity]), [[7200, true], [
    0,
    true,
  ]]);
  await assert.rejects(mapPort("tcp", 22, { server }), { code: "permission" });
  await assert.rejects(mapPort("tcp", 65536, { server }), { code: "invalid-input" });
  await assert.rejects(mapPort("tcp", 80, { server: "fe80::1" }), /needs its interface/);
});

test("mapPort keeps a program's port sets apart, until they are closed or refused", async () => {
  await using world = await setUp();
  const map = (protocol, port, portCount) => mapPort(protocol, port, { server: world.server, portCount });
  const asking = map("udp", 5000, 40);
  await assert.rejects(map("udp", 5039, 2), { code: "in-use" });
  const first = await asking;
  await assert.rejects(map("udp", 4990, 11), { code: "in-use", message: /port 5000 is/ });
  await assert.rejects(map("udp", 5031, 1), { code: "in-use", message: /port 5031 is/ });
  assert.ok(world.requests.every(({ internalPort }) => internalPort === 5000));
  // Only 32 were granted.
  const others = [await map("udp", 5032, 8), await map("udp", 4990, 10), await map("tcp", 5000, 4)];
  await first.close();
  await assert.rejects(map("udp", 22, 4), { code: "permission" });
  others.push(await map("udp", 5010, 4), await map("udp", 23, 4));
  await Promise.all(others.map((mapping) => mapping.close()));
});
