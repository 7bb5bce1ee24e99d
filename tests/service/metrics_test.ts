import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { MetricsServer } from "../../lib/service/metrics_server.ts";
import { noteEvent, recentEvents } from "../../lib/service/recent_events.ts";
import { Lab } from "../lab/lab.ts";
import { startNatkit } from "../lab/topologies.ts";
import { eventually } from "../support/child.ts";
import { NATKIT } from "../support/cli.ts";
import { PROMETHEUS_CLIENT, scrape } from "../support/metrics.ts";
import { testNeeding } from "../support/needs.ts";

const REALM = 'a"b\\c\nnatkit_forged 1';
const SNAPSHOT = {
  status: {
    kind: "turn-server",
    name: "3478",
    pid: 1,
    uptimeSeconds: 7,
    realm: REALM,
    allocations: 2,
    draining: true,
    redis: "failing",
    counters: { dropNoPermission: 3, dropTooBig: 0, bytesToPeers: 2 ** 40, refusedQuota: 1, redisErrors: 4 },
  },
  descriptions: { redisErrors: "commands that failed" },
};

async function openMetrics() {
  const server = new MetricsServer(Promise.resolve(() => SNAPSHOT));
  await server.follow({ address: parseEndpoint("127.0.0.1:0", undefined, 0), version: "1.2.3" });
  return Object.assign(server, { [Symbol.dispose]: () => server.close() });
}

testNeeding([PROMETHEUS_CLIENT], "a snapshot becomes families with conventional names", async () => {
  using server = await openMetrics();
  assert.deepEqual(await scrape(server.details().metrics), {
    [`natkit_info kind=turn-server name=3478 realm=${REALM} version=1.2.3`]: 1,
    "natkit_uptime_seconds": 7,
    "natkit_turn_allocations": 2,
    "natkit_turn_draining": 1,
    "natkit_turn_redis state=failing": 1,
    "natkit_turn_drops_total reason=no_permission": 3,
    "natkit_turn_drops_total reason=too_big": 0,
    "natkit_turn_bytes_total direction=to_peers": 2 ** 40,
    "natkit_turn_refusals_total reason=quota": 1,
    "natkit_turn_redis_errors_total": 4,
  });
});

test("other requests get their HTTP status, and clients too long or too many are cut off", async () => {
  using server = await openMetrics();
  const open = () => connect(parseEndpoint(server.details().metrics).port, "127.0.0.1").on("error", () => {});
  const ask = async (line) => {
    let response = "";
    const client = open().on("data", (data) => response += data);
    client.write(`${line}\r\nHost: x\r\n\r\n`);
    await once(client, "close");
    return response;
  };
  assert.match(
    await ask("GET /metrics?a=b HTTP/1.0"),
    /^HTTP\/1.1 200 .*text\/plain; version=0.0.4.*# TYPE/s,
  );
  assert.match(await ask("HEAD /metrics HTTP/1.1"), /^HTTP\/1.1 200 .*\r\n\r\n$/s);
  assert.match(await ask("GET / HTTP/1.1"), /^HTTP\/1.1 404 .*\/metrics/s);
  assert.match(await ask("POST /metrics HTTP/1.1"), /^HTTP\/1.1 405 /);
  assert.match(await ask("hello"), /^HTTP\/1.1 400 /);

  open().resume().write("x".repeat(20_000));
  await eventually(() => server.counters().metricsClientsRefused === 1);
  const idle = Array.from({ length: 40 }, () => open().resume());
  await eventually(() => server.counters().metricsClientsRefused >= 9);
  assert.match(await ask("GET /metrics HTTP/1.1"), /^HTTP\/1.1 200 /, "idle clients keep nobody out");
  for (const client of idle) client.destroy();
});

testNeeding(
  ["root", PROMETHEUS_CLIENT],
  "a reload moves the metrics, or leaves them if it fails",
  async () => {
    await using lab = new Lab();
    const host = lab.host("one");
    const stun = (port, ...flags) => ["stun", "server", "--listen", `127.0.0.1:${port}`, ...flags];
    const config = (text) => lab.files.file("stun.toml", text);
    const read = (address) => scrape(address, (command) => host.start(command));
    const [server] = await Promise.all([
      startNatkit(host, stun(3478, "-c", config('metrics = "localhost:9100"'))),
      startNatkit(host, stun(3480, "--metrics", "[::1]:9101")),
    ]);
    const [second, check] = [[], ["--check"]].map((flags) =>
      host.start([...NATKIT, ...stun(3482, "--metrics", "127.0.0.1:9100", ...flags)])
    );
    assert.deepEqual([await second.ends(), await check.ends()], [1, 0]);
    assert.match(
      second.stderr,
      /^natkit: cannot serve metrics on 127.0.0.1:9100: the port is in use\n.*--metrics/,
    );
    assert.match(check.stdout, /^metrics = "127.0.0.1:9100"$/m);

    config('metrics = "[::1]:9101"');
    await server.signal("SIGHUP").prints(/reload failed.*9101: the port is in use/);
    assert.equal((await read("127.0.0.1:9100")).natkit_stun_reloads_refused_total, 1);
    config('metrics = ":9100"');
    await server.signal("SIGHUP").prints(/0.0.0.0:9100.*reloaded/s);
    assert.equal((await read("127.0.0.2:9100")).natkit_stun_reloads_total, 1);
    config("");
    await server.signal("SIGHUP").prints(/reloaded.*reloaded/s);
    await eventually(() => host.must("ss -Hlnt sport = :9100") === "");
  },
);

test("the last 100 events are kept, each of bounded length", () => {
  for (let count = 0; count < 150; count++) noteEvent("", "info", `${count} ${"x".repeat(1000)}`);
  const events = recentEvents();
  assert.deepEqual([events.length, events[99].id - events[0].id], [100, 99]);
  assert.match(events[99].text, /^149 x{496}\.\.\.$/);
});
