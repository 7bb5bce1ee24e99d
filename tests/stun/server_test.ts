// The server's sockets and the library's API, on loopback.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { test } from "node:test";
import { formatEndpoint } from "../../lib/ip/endpoint.ts";
import { probeNat, startStunServer, stunBind } from "../../lib/stun/api.ts";
import { serverContext } from "../../lib/service/certificates.ts";
import { longTermKey } from "../../lib/stun/auth/keys.ts";
import { bind } from "../../lib/stun/client/bind.ts";
import { StunClient } from "../../lib/stun/client/client.ts";
import { parseServerUri } from "../../lib/stun/client/uri.ts";
import { OPEN_POLICY } from "../../lib/stun/server/config.ts";
import { counterIn, STUN_COUNTERS } from "../../lib/stun/server/counters.ts";
import { DtlsSockets } from "../../lib/stun/server/dtls_sockets.ts";
import { StunServer } from "../../lib/stun/server/server.ts";
import { DEFAULT_STREAM_SETTINGS } from "../../lib/stun/server/streams.ts";
import { bindUdp, freePort } from "../../lib/os/dgram.ts";
import { DtlsSession } from "../../lib/os/dtls_session.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import {
  ALTERNATE_SERVER,
  NONCE,
  PADDING,
  REALM,
  RESPONSE_PORT,
  USERNAME,
} from "../../lib/stun/wire/attributes.ts";
import { encodeError } from "../../lib/stun/wire/encode.ts";
import { TRY_ALTERNATE } from "../../lib/stun/wire/error_codes.ts";
import { makeCertificate } from "../support/certificates.ts";
import { eventually } from "../support/child.ts";
import { scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { at, build, hex, parsed } from "./fixture.ts";

async function serve(streams = {}, policy = {}) {
  const sites = [{ primary: { ...at("127.0.0.1:1"), port: 0 } }];
  const server = await StunServer.start({
    sites,
    tcp: true,
    streams: { ...DEFAULT_STREAM_SETTINGS, ...streams },
    policy: { ...OPEN_POLICY, ...policy },
  });
  const [{ primary }] = server.sites;
  const clients = [];
  return Object.assign(server, {
    address: formatEndpoint(primary),
    async open() {
      const socket = Object.assign(connect(primary.port, "127.0.0.1").on("error", () => {}), { received: 0 });
      clients.push(socket.on("data", ({ length }) => socket.received += length));
      await once(socket, "connect");
      return socket;
    },
    async [Symbol.asyncDispose]() {
      clients.forEach((socket) => socket.destroy());
      await server.close();
    },
  });
}

test("the library serves, binds and probes", async () => {
  const server = await startStunServer({ listen: "127.0.0.1:0", alternate: "127.0.0.2" });
  try {
    for (const transport of ["udp", "tcp"]) {
      const result = await stunBind(server.address, { transport, localAddress: "127.0.0.3" });
      assert.deepEqual([result.mappedAddress, result.nat, result.transport], [
        result.localAddress,
        false,
        transport,
      ]);
      assert.match(`${result.mappedAddress} ${result.otherAddress}`, /^127.0.0.3:\d+ 127.0.0.2:\d+$/);
    }
    const { ipv4, ipv6, nat64Prefixes, verdict } = await probeNat({ servers: [server.address], family: 4 });
    assert.deepEqual([ipv4.classicType, ipv6.status, nat64Prefixes], ["open-internet", "not-checked", null]);
    assert.match(verdict.summary, /only the path to that server/);
    assert.ok(server.counters().changeRequests >= 2);
    await assert.rejects(startStunServer({ listen: server.address }), { code: "in-use" });
    await assert.rejects(probeNat({ servers: [server.address], signal: AbortSignal.timeout(1) }), {
      name: "TimeoutError",
    });
  } finally {
    await server.close();
  }
  // Deno passes on no ICMP errors.
  const hearsIcmp = !("Deno" in globalThis);
  await assert.rejects(
    stunBind(server.address, { timeoutSeconds: hearsIcmp ? 30 : 0.3 }),
    hearsIcmp ? /refuses the traffic/ : /does not answer/,
  );
  // A probe takes all of its time, and a pause can end so short a one before the ICMP error is read.
  await eventually(async () => {
    const { ipv4 } = await probeNat({ servers: [server.address], timeoutSeconds: 0.4 });
    assert.equal(ipv4.status, "no-reply");
    return ipv4.classicType === (hearsIcmp ? "unknown" : "udp-blocked");
  });
  for (
    const options of [{ servers: [] }, { servers: [server.address], timeoutSeconds: NaN }, {
      servers: [server.address],
      family: 5,
    }]
  ) {
    await assert.rejects(probeNat(options), { code: "invalid-input" });
  }
});

test("an ICMP error from one client does not cost the next its answer", async () => {
  await using server = await serve();
  const client = await bindUdp({ address: 0x7f000001, port: 0 });
  const closed = await freePort({ address: 0x7f000001, port: 0 });
  let answers = 0;
  client.on("message", () => answers++);
  for (let round = 0; round < 10; round++) {
    for (const fields of [[field(RESPONSE_PORT, closed)], []]) {
      client.send(build(fields), server.sites[0].primary.port, "127.0.0.1");
    }
  }
  await eventually(() => answers === 10).finally(() => client.close());
});

test("without IP_PKTINFO, a wildcard is a socket for each address", async () => {
  const server = await startStunServer({ listen: "0.0.0.0:0" });
  const asked = server.address.replace("0.0.0.0", "127.0.0.1");
  assert.equal((await stunBind(asked).finally(server.close)).server, asked);
});

test("TCP: split and pipelined requests are answered, and anything else ends the connection", async () => {
  await using server = await serve();
  const client = await server.open();
  const three = Uint8Array.of(...build(), ...build([], { class: "success" }), ...build());
  client.write(three.subarray(0, 23));
  await eventually(() => client.received === 32);
  client.write(three.subarray(23));
  await eventually(() => client.received === 64);
  for (
    const junk of [
      new TextEncoder().encode("GET / HTTP/1.1\r\n"),
      hex("16030100"),
      build([field(PADDING, 5000)]),
    ]
  ) {
    const other = await server.open();
    other.write(junk);
    await eventually(() => other.destroyed);
  }
  assert.deepEqual([server.counters().connectionsBroken, server.connectionCount], [3, 1]);
});

test("TCP: the longest idle connection gives way, and silent or deaf ones are closed", async () => {
  await using server = await serve({ maxConnections: 2 });
  const [busy, idle] = [await server.open(), await server.open()];
  await eventually(() => server.connectionCount === 2);
  busy.write(build());
  await eventually(() => busy.received > 0);
  await server.open();
  await eventually(() => idle.destroyed);
  assert.deepEqual([busy.destroyed, server.counters().connectionsEvicted], [false, 1]);

  const request = build([field(PADDING, 4000)]);
  busy.pause();
  for (let sent = 0; sent < 8000; sent++) busy.write(request);
  await eventually(() => server.counters().connectionsBroken === 1);

  await using impatient = await serve({ firstMessageMs: 20 });
  (await impatient.open()).write(hex("0001"));
  await eventually(() => impatient.counters().connectionsTimedOut === 1 && impatient.connectionCount === 0);
});

testNeeding(
  ["openssl"],
  "TLS: the certificate is checked, also after a redirection to another name",
  async () => {
    using files = scratch();
    const [first, second] = [["first", "DNS:localhost"], ["second", "DNS:other.example"]].map((args) =>
      Object.values(makeCertificate(files, ...args)).map((file) => readFileSync(file, "utf8"))
    );
    const ca = first[0] + second[0];
    await using target = await serve({ tls: serverContext(...second) });
    const redirects = [at(target.address)];
    await using named = await serve({ tls: serverContext(...first) }, {
      redirects,
      redirectDomain: "other.example",
    });
    await using unnamed = await serve({ tls: serverContext(...first) }, { redirects });
    const uri = ({ address }) => address.replace("127.0.0.1", "stuns:localhost");
    const { server, redirectedBy } = await stunBind(uri(named), { ca });
    assert.deepEqual([server, redirectedBy], [target.address, [named.address]]);
    await assert.rejects(stunBind(uri(unnamed), { ca }), /certificate that is not accepted/);
    await assert.rejects(stunBind(uri(named)), /certificate that is not accepted/);
    await assert.rejects(stunBind(uri(named), { transport: "tcp" }), { code: "invalid-input" });
    assert.equal(target.counters().bindings, 1);
  },
);

testNeeding(["openssl"], "DTLS sessions give way at the cap, and time out", async () => {
  using files = scratch();
  const [cert, key] = Object.values(makeCertificate(files, "server", "DNS:localhost")).map((file) =>
    readFileSync(file, "utf8")
  );
  const endpoint = { ...at("127.0.0.1:1"), port: await freePort({ ...at("127.0.0.1:1"), port: 0 }) };
  const values = STUN_COUNTERS.allocate();
  const limits = { maxConnections: 1, firstMessageMs: 600_000, idleMs: 1 };
  const identity = { cert, key, ciphers: undefined };
  const sockets = new DtlsSockets(() => undefined, counterIn(values), identity, limits);
  const ending = new AbortController();
  const open = () =>
    StunClient.connect({ protocol: "dtls", endpoint, serverName: "localhost" }, {
      ca: cert,
      signal: ending.signal,
    });
  const counted = (name, count) => eventually(() => STUN_COUNTERS.read([values])[name] === count);
  try {
    await sockets.listen(endpoint);
    await open();
    const second = await open();
    await counted("connectionsEvicted", 1);
    second.indicate(1);
    await counted("connectionsTimedOut", 1);
    sockets.configure(identity, { ...limits, firstMessageMs: 1, idleMs: 600_000 });
    // The sweep may come before the handshake is over.
    open().catch(() => {});
    await counted("connectionsTimedOut", 2);
  } finally {
    ending.abort();
    sockets.close();
  }
});

test("a nonce outlasts a step of the wall clock", async () => {
  const users = new Map([["alice", "secret"]]);
  await using server = await serve({}, {
    authentication: { mechanism: "long-term", users, realm: "r", anonymity: false },
  });
  const socket = await server.open();
  const ask = async (request) => {
    socket.write(request);
    return parsed(new Uint8Array((await once(socket, "data"))[0]));
  };
  const fields = [field(USERNAME, "alice"), field(REALM, "r"), field(NONCE, (await ask(build())).get(NONCE))];
  const signature = { key: longTermKey("alice", "r", "secret"), hash: "sha1" };
  const { now } = Date;
  Date.now = () => now() + 86_400_000;
  try {
    assert.equal((await ask(build(fields, { signature }))).class, "success");
  } finally {
    Date.now = now;
  }
});

testNeeding(["openssl"], "DTLS takes a wildcard only as a whole label", async () => {
  using files = scratch();
  const [cert, key] = Object.values(makeCertificate(files, "server", "DNS:*.a.example", "DNS:s*.b.example"))
    .map((file) => readFileSync(file, "utf8"));
  const endpoint = { ...at("127.0.0.1:1"), port: await freePort({ ...at("127.0.0.1:1"), port: 0 }) };
  const limits = { maxConnections: 9, firstMessageMs: 600_000, idleMs: 600_000 };
  const sockets = new DtlsSockets(() => undefined, () => {}, { cert, key, ciphers: undefined }, limits);
  const open = (serverName) => StunClient.connect({ protocol: "dtls", endpoint, serverName }, { ca: cert });
  try {
    await sockets.listen(endpoint);
    (await open("stun.a.example")).close();
    await assert.rejects(open("stun.b.example"), { kind: "certificate" });
  } finally {
    sockets.close();
  }
});

testNeeding(["openssl"], "a session that OpenSSL cannot make is an error, not a crash", () => {
  // Without a context, SSL_new gives the null that it gives without memory.
  assert.throws(() => DtlsSession.connect(0, "localhost", {}), /OpenSSL cannot set up DTLS/);
});

test("an RFC 3489 client follows no redirection", async () => {
  await using server = await serve();
  const socket = await bindUdp({ ...at("127.0.0.1:1"), port: 0 });
  socket.on("message", (bytes, { address, port }) => {
    const fields = [field(ALTERNATE_SERVER, at(server.address))];
    socket.send(encodeError(parsed(bytes), TRY_ALTERNATE, fields), port, address);
  });
  const plan = { server: parseServerUri(`127.0.0.1:${socket.address().port}`, "stun"), timeoutMs: 30_000 };
  try {
    assert.equal((await bind(plan)).server, server.address);
    await assert.rejects(bind({ ...plan, classic: true }), { kind: "rejected" });
  } finally {
    socket.close();
  }
});
