import assert from "node:assert/strict";
import { test } from "node:test";
import { formatEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { discover, orderServices } from "../../lib/stun/client/discovery.ts";
import { StunFailure } from "../../lib/stun/client/failure.ts";
import { raceTargets } from "../../lib/stun/client/race.ts";
import { formatServer, parseServerUri, protocolOf } from "../../lib/stun/client/uri.ts";
import { seeded, VirtualClock } from "./fixture.ts";

const srv = (name, port, priority = 0, weight = 0) => ({ name, port, priority, weight });
const ZONE = {
  "example.org": ["192.0.2.1", "192.0.2.2", "2001:db8::1"],
  "a.example.org": ["192.0.2.10"],
  "b.example.org": ["192.0.2.11"],
  "_stun._udp.example.org": [srv("b.example.org", 2, 20), srv("a.example.org", 1, 10)],
  "_stun-behavior._udp.example.org": [srv("b.example.org", 9)],
  "_turns._tcp.example.org": [srv("a.example.org", 443)],
  "_stun._udp.a.example.org": [srv(".", 0)],
};
const dns = {
  addresses: (name) => Promise.resolve((ZONE[name] ?? []).map(tryParseAddress)),
  services: (name) => Promise.resolve(ZONE[name] ?? []),
};
const find = (text, options) =>
  discover(parseServerUri(text, text.startsWith("turn") ? "turn" : "stun"), { dns, ...options });
const endpoints = async (...args) =>
  (await find(...args)).map((host) => host.map(({ endpoint }) => formatEndpoint(endpoint)));

test("every way to write a server", () => {
  const forms = {
    "Example.ORG": "example.org udp",
    "stun:3478": "stun:3478 udp",
    "STUNS:example.org:443": "example.org:443 tls",
    "stun://example.org/": "example.org udp",
    "stun:[2001:db8::1]:5?transport=tcp": "[2001:db8::1]:5 tcp",
    "2001:db8::1": "2001:db8::1 udp",
    " 192.0.2.1:5 ": "192.0.2.1:5 udp",
    "bücher.example": "xn--bcher-kva.example udp",
  };
  for (const [text, expected] of Object.entries(forms)) {
    const uri = parseServerUri(text, "stun");
    assert.equal(`${formatServer(uri)} ${protocolOf(uri)}`, expected);
  }
  assert.equal(protocolOf(parseServerUri("turns:192.0.2.1?transport=udp", "turn")), "dtls");
  const bad = [
    "",
    "stun:",
    "turn:example.org",
    "http://example.org",
    "stuns:192.0.2.1",
    "a b",
    "example.org:0",
    "192.0.2.256",
    "10.1",
    "0.0.0.0",
    "example.org?x",
    "[example.org]",
  ];
  for (const text of bad) assert.throws(() => parseServerUri(text, "stun"), { code: "invalid-input" }, text);
  assert.throws(
    () => parseServerUri("stun:alice:hunter2@example.org", "stun"),
    ({ message }) => !message.includes("hunter2"),
  );
});

test("SRV records are used unless there is a port, and the certificate stays the user's name's", async () => {
  assert.deepEqual(await endpoints("example.org"), [["192.0.2.10:1"], ["192.0.2.11:2"]]);
  assert.deepEqual((await endpoints("example.org", { preferredServices: ["stun-behavior"] }))[0], [
    "192.0.2.11:9",
  ]);
  assert.deepEqual(await endpoints("example.org:7"), [["[2001:db8::1]:7", "192.0.2.1:7", "192.0.2.2:7"]]);
  assert.deepEqual(await endpoints("stuns:example.org", { family: 6 }), [["[2001:db8::1]:5349"]]);
  const [[{ protocol, endpoint, serverName }]] = await find("turns:example.org");
  assert.deepEqual([protocol, endpoint.port, serverName], ["tls", 443, "example.org"]);
  await assert.rejects(find("a.example.org"), /no stun service/);
  await assert.rejects(find("b.example.org", { family: 6 }), /has no IPv6 address/);
  await assert.rejects(
    find("example.org", {
      dns: {
        addresses: () => Promise.reject(new Error()),
        services: () => Promise.reject(new Error()),
      },
    }),
    /DNS does not answer/,
  );
});

test("RFC 2782: a record comes first as often as its weight says", () => {
  const random = seeded(2782);
  const records = [srv("light", 1, 1, 10), srv("heavy", 1, 1, 30), srv("backup", 1, 2, 1000)];
  const orders = Array.from({ length: 1000 }, () => orderServices(records, random).map(({ name }) => name));
  assert.ok(Math.abs(orders.filter(([first]) => first === "heavy").length - 750) < 50);
  assert.ok(orders.every((order) => order[2] === "backup"));
});

test("Happy Eyeballs: the next address starts when one is slow or fails, and the losers are told", async () => {
  const race = async (...hosts) => {
    const clock = new VirtualClock();
    const log = [];
    const attempt = (target, signal) =>
      new Promise((resolve, reject) => {
        log.push(`${target.name} at ${clock.now()}`);
        signal.addEventListener("abort", () => log.push(`${target.name} aborted`));
        const failure = target.fails &&
          new StunFailure(target.fails, { protocol: "udp", endpoint: { address: 1, port: 1 } }, "");
        clock.after(target.takes, () => failure ? reject(failure) : resolve(target.name));
      });
    return [await clock.run(raceTargets(hosts, attempt, { clock })).catch(({ kind }) => kind), ...log];
  };
  assert.deepEqual(await race([{ name: "v6", takes: 9000 }, { name: "v4", takes: 10 }]), [
    "v4",
    "v6 at 0",
    "v4 at 250",
    "v6 aborted",
  ]);
  assert.deepEqual(await race([{ name: "main", takes: 900 }], [{ name: "backup", takes: 1 }]), [
    "main",
    "main at 0",
  ]);
  const failing = ["unreachable", "certificate", "timeout"].map((fails) => ({
    name: fails,
    takes: 5,
    fails,
  }));
  assert.deepEqual(await race(failing), [
    "certificate",
    "unreachable at 0",
    "certificate at 5",
    "timeout at 10",
  ]);
});
