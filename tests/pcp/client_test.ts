// The client's state machine on a virtual clock, and the reading of routing tables.
import assert from "node:assert/strict";
import { test } from "node:test";
import { tryParseAddress } from "../../lib/ip/endpoint.ts";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { gatewayIn } from "../../lib/os/default_gateway.ts";
import { EpochWatch } from "../../lib/pcp/client/epoch.ts";
import { ClientMachine } from "../../lib/pcp/client/machine.ts";
import { deletionOf, newNonce } from "../../lib/pcp/client/mapping.ts";
import { encodeErrorResponse, encodeResponse, parseRequest } from "../../lib/pcp/wire/message.ts";
import { encodeNatPmpResponse, parseNatPmpRequest } from "../../lib/pcp/wire/nat_pmp.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";

const [CLIENT, EXTERNAL] = [0xc0a8010a, 0xc0000203];

class World {
  now = 0;
  startedAt = -1_000_000;
  external = EXTERNAL;
  sent = [];
  events = [];
  /** Each takes a request and its bytes, and returns the answer's bytes or nothing. */
  pcp = (request) => this.grant(request);
  natPmp = (request) =>
    encodeNatPmpResponse({
      ...request,
      externalPort: 6000,
      externalAddress: this.external,
      result: 0,
      epoch: this.epoch,
    });

  constructor(options = {}) {
    this.machine = new ClientMachine({ clientAddress: CLIENT, random: () => 0.5, ...options });
  }

  get epoch() {
    return Math.floor((this.now - this.startedAt) / 1000);
  }

  grant(request, changes = {}) {
    const external = { externalAddress: this.external, externalPort: request.externalPort || 6000 };
    return encodeResponse({ ...request, ...external, result: 0, epoch: this.epoch, ...changes });
  }

  hold(fields = {}) {
    const spec = { nonce: newNonce(), protocol: 17, internalPort: 5000, lifetime: 1600, ...fields };
    this.machine.hold(spec, (event) => this.events.push({ ...event, at: this.now / 1000 }), this.now);
    return spec;
  }

  runTo(seconds) {
    while (this.machine.deadline <= seconds * 1000) {
      this.now = Math.max(this.now, this.machine.deadline);
      for (const bytes of this.machine.poll(this.now)) {
        const { request } = (bytes[0] ? parseRequest : parseNatPmpRequest)(bytes);
        this.sent.push({ ...request, version: bytes[0], at: this.now / 1000 });
        const answer = (bytes[0] ? this.pcp : this.natPmp)?.(request, bytes);
        if (answer) this.machine.receive(answer, this.now);
      }
    }
    this.now = seconds * 1000;
    return this;
  }

  get times() {
    return this.sent.filter(({ opcode }) => opcode !== "ADDRESS").map(({ at }) => at);
  }

  get story() {
    return this.events.map(({ kind, changed, result }) => changed === false ? "renewed" : result ?? kind);
  }
}

test("an unanswered request is repeated after 3 s, doubling up to 1024 s", () => {
  const world = new World({ dialect: "pcp" });
  world.pcp = undefined;
  world.hold();
  assert.deepEqual(world.runTo(3600).times, [0, 3, 9, 21, 45, 93, 189, 381, 765, 1533, 2557, 3581]);
});

test("renewals follow section 11.2.1, suggest the last grant, and go on after expiry", () => {
  for (const [random, expected] of [[0, [0, 800, 1200, 1400]], [1, [0, 1000, 1300, 1450]]]) {
    const world = new World({ random: () => random });
    world.hold();
    const answering = world.runTo(1).pcp;
    world.pcp = undefined;
    const { times, sent } = world.runTo(1601);
    assert.deepEqual(times.slice(0, 4), expected);
    assert.ok(times.every((time, at) => at === 0 || time - times[at - 1] >= 4));
    assert.deepEqual([sent[1].externalAddress, sent[1].externalPort], [EXTERNAL, 6000]);
    assert.deepEqual(world.events.at(-1), { kind: "expired", at: 1600 });
    world.pcp = answering;
    assert.deepEqual(world.runTo(2700).story, ["granted", "expired", "granted", "renewed"]);
  }
});

test("an absurd lifetime is renewed within a day", () => {
  const world = new World();
  world.hold({ lifetime: 0xffffffff });
  assert.deepEqual(world.runTo(86_400).story, ["granted", "renewed"]);
});

test("the epoch test has the tolerances of section 8.5", () => {
  const showsLoss = (serverSeconds, clientSeconds) => {
    const watch = new EpochWatch();
    return watch.showsLoss(5000, 0) || watch.showsLoss(5000 + serverSeconds, clientSeconds * 1000);
  };
  for (const pair of [[-1, 0], [0, 2], [1498, 1600], [1600, 1498]]) assert.equal(showsLoss(...pair), false);
  for (const pair of [[-2, 0], [0, 3], [1497, 1600], [1600, 1497]]) assert.equal(showsLoss(...pair), true);
});

test("a restart, seen in an announcement or in any answer, has every mapping made again", () => {
  let losses = 0;
  const world = new World({ onStateLoss: () => losses++ });
  for (let port = 1; port <= 100; port++) world.hold({ internalPort: port });
  const announce = () =>
    world.machine.receive(world.grant({ opcode: "ANNOUNCE", lifetime: 0, options: [] }), world.now, true);
  assert.deepEqual([...new Set(world.runTo(100).times)], [0, 0.01, 0.02, 0.03]);
  announce();
  assert.equal(world.runTo(200).sent.length, 100);

  world.startedAt = world.now;
  announce();
  assert.deepEqual([world.runTo(300).sent.length, world.times[100], losses], [200, 202.5, 1]);

  [world.startedAt, world.external] = [world.now, EXTERNAL + 1];
  world.hold({ internalPort: 101 });
  assert.deepEqual([world.runTo(301).sent.length, losses], [301, 2]);
  assert.ok(
    world.events.slice(200).every(({ changed, grant }) => changed && grant.external.address === EXTERNAL + 1),
  );
});

test("a restart announced by unicast is answered after a random wait too", () => {
  const world = new World();
  world.hold();
  world.startedAt = world.runTo(100).now;
  world.machine.receive(world.grant({ opcode: "ANNOUNCE", lifetime: 0, options: [] }), world.now);
  assert.deepEqual(world.runTo(200).times, [0, 102.5]);
});

test("a server with a wild epoch cannot start a storm", () => {
  const world = new World();
  let epoch = 0;
  world.pcp = (request) => world.grant(request, { epoch: epoch += 1000 });
  world.hold();
  world.hold({ internalPort: 1 });
  assert.ok(world.runTo(100).sent.length <= 2 * 26);
});

test("a refusal is heeded for its lifetime, and a stale suggestion is given up", () => {
  const world = new World();
  world.pcp = (_, bytes) => encodeErrorResponse(bytes, RESULT.NO_RESOURCES, world.epoch);
  world.hold();
  assert.deepEqual(world.runTo(59).times, [0, 30]);
  world.pcp = (request, bytes) =>
    [0, world.external].includes(request.externalAddress)
      ? world.grant(request)
      : encodeErrorResponse(bytes, RESULT.CANNOT_PROVIDE_EXTERNAL, world.epoch);
  world.runTo(61).external++;
  assert.deepEqual(world.runTo(1000).story, [8, 8, "granted", "granted"]);
});

test("an answer to another request is ignored", () => {
  const remote = { address: 1, port: 2 };
  for (
    const [fields, changes] of [
      [{}, { nonce: newNonce() }],
      [{}, { protocol: 6 }],
      [{}, { internalPort: 1 }],
      [{ thirdParty: 7 }, { options: [] }],
      [{ remote }, { remotePort: 3 }],
      [{ remote }, { opcode: "MAP" }],
      [{ preferFailure: true, externalPort: 80 }, { externalPort: 81, options: [] }],
      [{ preferFailure: true, externalPort: 80, externalAddress: EXTERNAL }, {
        externalAddress: 1,
        options: [],
      }],
      [{ lifetime: 0 }, { lifetime: 5 }],
    ]
  ) {
    const world = new World();
    world.pcp = (request) => world.grant(request, world.now === 0 ? changes : {});
    world.hold(fields);
    assert.deepEqual(world.runTo(5).events.map(({ at }) => at), [3], Object.keys(changes)[0]);
  }
});

test("a port granted despite PREFER_FAILURE is deleted, and counts as a refusal", () => {
  const world = new World();
  world.pcp = (request) => world.grant(request, { externalPort: 81 });
  world.hold({ preferFailure: true, externalPort: 80 });
  assert.deepEqual(world.runTo(31).sent.map(({ lifetime }) => lifetime), [1600, 0, 1600, 0]);
  assert.deepEqual(world.story, [RESULT.CANNOT_PROVIDE_EXTERNAL, RESULT.CANNOT_PROVIDE_EXTERNAL]);
});

test("news of external port 0 does not become the port to insist on", () => {
  const world = new World();
  world.hold({ preferFailure: true, externalPort: 80 });
  world.machine.receive(world.grant(world.runTo(1).sent[0], { externalPort: 0, options: [] }), world.now);
  assert.equal(world.runTo(1000).sent[1].externalPort, 80);
});

test("a delete keeps the third party and the port set, and nothing else", () => {
  const world = new World();
  const filters = [{ prefix: parsePrefix("2001:db8::/32"), port: 0 }];
  const spec = world.hold({ thirdParty: 5n, externalPort: 80, filters, portSet: { size: 4, parity: true } });
  world.runTo(1).hold(deletionOf(spec));
  assert.deepEqual(
    world.runTo(9999).sent.map((
      sent,
    ) => [sent.externalPort, sent.externalAddress, ...sent.options.map(({ type }) => type)]),
    [[80, 0n, "THIRD_PARTY", "FILTER", "FILTER", "PORT_SET"], [0, 0n, "THIRD_PARTY", "PORT_SET"]],
  );
  assert.deepEqual(world.story, ["granted", "deleted"]);
});

test("port sets: a partial grant and stateless discovery (RFC 7753 section 5), and a server without them", () => {
  const outcome = (protocol, internalPort, size, answer) => {
    const world = new World();
    world.pcp = (request, bytes) => answer(world, request, bytes);
    world.hold({ protocol, internalPort, portSet: { size, parity: false } });
    const [{ grant, result }] = world.runTo(1).events;
    return result ?? [grant.internalPort, grant.external.port, grant.portCount];
  };
  const set = (externalPort, firstInternalPort, size) => (world, request) =>
    world.grant(request, {
      externalPort,
      options: [{ type: "PORT_SET", size, firstInternalPort, parity: false }],
    });
  const choking = (world, request, bytes) =>
    request.options.length
      ? encodeErrorResponse(bytes, RESULT.MALFORMED_OPTION, world.epoch)
      : world.grant(request);
  assert.deepEqual(outcome(17, 50000, 100, set(37056, 50000, 32)), [50000, 37056, 32]);
  assert.deepEqual(outcome(0, 1, 65535, set(26624, 26624, 2048)), [26624, 26624, 2048]);
  assert.deepEqual(outcome(17, 5, 9, (world, request) => world.grant(request, { options: [] })), [
    5,
    6000,
    1,
  ]);
  assert.deepEqual(outcome(17, 5, 9, choking), [5, 6000, 1]);
  assert.equal(outcome(0, 1, 65535, choking), RESULT.MALFORMED_OPTION);
});

test("it falls back to NAT-PMP when PCP is refused or ignored, and only then", () => {
  const granted = (pcp, options, fields) => {
    const world = new World(options);
    world.pcp = (request) => pcp(world, request);
    world.hold(fields);
    return world.runTo(20).events.map(({ grant, result, at }) => result ?? `${grant.dialect} at ${at}`);
  };
  const refusal = () => Uint8Array.of(0, 0, 0, 1, 0, 0, 0, 9);
  assert.deepEqual(granted(refusal), ["nat-pmp at 0.1"]);
  assert.deepEqual(granted(() => {}), ["nat-pmp at 3.6"]);
  assert.deepEqual(granted((world, request) => world.now > 0 && world.grant(request)), ["pcp at 3"]);
  assert.deepEqual(granted(refusal, { dialect: "pcp" }), [RESULT.UNSUPP_VERSION]);
  assert.deepEqual(granted(refusal, {}, { thirdParty: 7 }), [RESULT.UNSUPP_VERSION]);
  assert.deepEqual(granted(() => Uint8Array.of(1, 129, 0, 1)), [RESULT.UNSUPP_VERSION]);
});

test("by NAT-PMP it follows the external address, and reports a gateway that has none", () => {
  const world = new World({ dialect: "nat-pmp" });
  world.hold();
  world.runTo(10).external++;
  world.machine.receive(world.natPmp({ opcode: "ADDRESS" }), world.now, true);
  assert.deepEqual(world.runTo(11).events.map(({ grant }) => grant.external.address), [
    EXTERNAL,
    EXTERNAL + 1,
  ]);
  world.external = 0;
  assert.deepEqual(world.runTo(920).story.slice(2), [RESULT.NETWORK_FAILURE]);
});

test("the default gateway is found in each system's words", () => {
  const zeros = "0".repeat(32);
  const windows = `Netzwerkziel Netzwerkmaske Gateway Schnittstelle Metrik\r
          0.0.0.0          0.0.0.0   Auf Verbindung      10.8.0.2      5\r
          0.0.0.0          0.0.0.0      192.168.7.1   192.168.7.9     50\r
          0.0.0.0          0.0.0.0      192.168.1.1  192.168.1.10     25\r
 12    281 ::/0                     fe80::1\r\n`;
  for (
    const [platform, family, text, expected] of [
      [
        "linux",
        4,
        `Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\tMTU\tWindow\tIRTT
        tun0\t00000000\t0100080A\t0003\t0\t0\t0\t00000080\t0\t0\t0
        wlan0\t00000000\t0107A8C0\t0003\t0\t0\t600\t00000000\t0\t0\t0
        eth0\t00000000\t0101A8C0\t0003\t0\t0\t100\t00000000\t0\t0\t0\n`,
        "192.168.1.1",
      ],
      ["linux", 6, `${zeros} 00 ${zeros} 00 ${zeros} ffffffff 00000001 00000000 00200200 lo\n`],
      ["darwin", 4, "   route to: default\n    gateway: 192.168.1.1\n  interface: en0\n", "192.168.1.1"],
      ["freebsd", 6, "    gateway: fe80::1%em0\n", "fe80::1%em0"],
      ["darwin", 4, "   route to: default\n  interface: utun3\n"],
      ["win32", 4, windows, "192.168.1.1"],
      ["win32", 6, windows, "fe80::1%12"],
    ]
  ) {
    const [host, zone] = expected?.split("%") ?? [];
    const found = gatewayIn(text, platform, family);
    assert.deepEqual([found?.address, found?.zone], [host && tryParseAddress(host), zone], text);
  }
});
