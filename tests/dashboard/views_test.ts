import assert from "node:assert/strict";
import { test } from "node:test";
import { stripVTControlCharacters } from "node:util";
import stringWidth from "string-width";
import { advance } from "../../cli/dashboard/model/history.ts";
import { viewOf } from "../../cli/dashboard/views/index.ts";
import { NatkitError } from "../../lib/base/errors.ts";
import { COUNTERS, LARGE, moment, replyOf, screenOf, SMALL, watching } from "./fixtures.ts";

const BOTH_WAYS = { packets6to4: 1000, bytes6to4: 125_000, packets4to6: 8100, bytes4to6: 11_775_000 };
const NAT64 = {
  kind: "xlat",
  mode: "nat64",
  datapath: "userspace",
  sessions: 1500,
  maxSessions: 3000,
  rates: { ...BOTH_WAYS, dropNoBinding: 5 },
  events: ["ready: xlat on one"],
  tables: {
    sessions: [{
      protocol: "tcp",
      inside: "[2001:db8:6:3:1234:5678:9abc:def0]:50066",
      outside: "192.0.2.64:29070",
      remote: "198.51.100.2:443",
      state: "established",
      secondsLeft: 7199,
    }],
    talkers: [{
      address: "2001:db8::7",
      bitsPerSecond: 3e6,
      sentBitsPerSecond: 1e6,
      receivedBitsPerSecond: 2e6,
      packetsPerSecond: 300,
    }],
  },
};
const CE = {
  kind: "xlat",
  name: "two",
  mode: "ce",
  rates: BOTH_WAYS,
  tables: {
    ports: [0, 1, 2, 3].map((part) => ({
      firstPort: 1000 + 8 * part,
      lastPort: 1007 + 8 * part,
      ports: 8,
      tcp: 8,
      udp: [8, 4, 1, 0][part],
      icmp: 0,
    })),
  },
};
const HOSTILE = "\x1b[2J\x07\n日本語\u202e";
const TURN = {
  kind: "turn-server",
  allocations: 1,
  rates: { packetsToPeers: 250, bytesToPeers: 275_000, packetsToClients: 50, authenticationFailures: 2 },
  events: [`refused ${HOSTILE}`],
  tables: {
    allocations: [{
      id: 1,
      user: HOSTILE,
      transport: "udp",
      client: "192.0.2.2:5000",
      relayed: ["192.0.2.1:50000"],
      secondsLeft: 599,
      permissions: 1,
      channels: 1,
      bytesToPeers: 2_750_000,
      bytesToClient: 0,
    }],
    users: [{ user: "alice", allocations: 3, bytesToPeers: 1500, bytesToClient: 20 }],
  },
};
const mapping = (kind, secondsLeft, description) => ({
  kind,
  protocol: "udp",
  internal: "10.0.0.2:3074",
  external: "192.0.2.1:3074",
  portCount: 1,
  remotes: [],
  secondsLeft,
  description,
});
const PCP = {
  kind: "pcp",
  mappings: 2,
  rates: { pcpRequests: 3 },
  tables: { mappings: [mapping("MAP", 75, null), mapping("static", null, null)] },
};
const IGD = {
  kind: "igd",
  mappings: 1,
  rates: { actions: 2 },
  tables: { mappings: [mapping("UPnP", 9, "Xbox")] },
};
const STUN = { kind: "stun", openConnections: 7, rates: { bindings: 1200, badRequests: 1 } };
const UNKNOWN = {
  kind: "novel",
  colour: "green",
  rates: { offers: 4, naps: 1, leases: 9, requestsRefused: 2 },
};

function assertShows(screen, ...patterns) {
  for (const pattern of patterns) assert.match(screen, pattern);
}

test("every counter that a view names exists", () => {
  for (const [kind, { names }] of Object.entries(COUNTERS)) {
    const { status } = replyOf({ kind }, 0);
    const view = viewOf(status);
    const named = view.flows(status).flatMap(({ counts, bytes = [] }) => [...counts, ...bytes]);
    assert.deepEqual([...named, ...view.routineFaults ?? []].filter((name) => !names.includes(name)), []);
    assert.deepEqual(named.filter((name) => view.faults.test(name)), []);
  }
});

test("a translator shows bits and packets each way, drops with their reason, its datapath and its tables", () => {
  const readings = watching(NAT64);
  assertShows(
    screenOf(readings, "2"),
    /● flowing/,
    /IPv6 → IPv4 .* IPv4 → IPv6 .*\n│ 1\.00 Mbit\/s .*│ 94\.2 Mbit\/s/,
    /│ 1\.00k packets\/s .*│ 8\.10k packets\/s/,
    /·█{10} ││ ·+█{10} │/,
    /5\/s +50 +no host has this address and port/,
    /1,500 sessions, userspace datapath/,
    /Sessions +■{19}·{20} +1,500 of 3,000/,
  );
  assertShows(
    screenOf(readings, "2", LARGE),
    /2001:db8::7 +3\.00 Mbit\/s +1\.00 Mbit\/s +2\.00 Mbit\/s +300\/s/,
    /…\S+def0\]:50066 +192\.0\.2\.64:29070 +198\.51\.100\.2:443 +1:59:59/,
    /info +ready: xlat on one/,
  );
  assertShows(
    screenOf(readings, "2 right right"),
    /inside \[2001:db8:6:3:1234:5678:9abc:def0\]:50066/,
    /state established/,
  );
});

test("a translator shows the kernel's share of its packets", () => {
  assert.match(screenOf(watching(NAT64), "2"), /Datapath +·+ +kernel 0%, userspace 100%/);
  const rates = { ...BOTH_WAYS, packetsInKernel: 8190 };
  assert.match(screenOf(watching({ ...NAT64, rates }), "2"), /Datapath +■+·+ +kernel 90%, userspace 10%/);
});

test("a translator says why traffic does not flow", () => {
  const verdict = (service) => screenOf(watching({ kind: "xlat", mode: "siit", ...service }), "2");
  const doctor = /natkit xlat doctor/;
  assertShows(
    verdict({ rates: { packets6to4: 10, dropUnmappedSource: 30 } }),
    /■ dropping 75%: no rule translates the source address \(30\/s\)/,
    doctor,
  );
  assertShows(verdict({ rates: { ...BOTH_WAYS, dropQueueFull: 900 } }), /▲ dropping 9%: packets came faster/);
  assertShows(verdict({ rates: { packets6to4: 10 } }), /▲ one way: no packets go IPv4 → IPv6/, doctor);
  assertShows(verdict({ rates: { packets6to4: 10, packetsHairpinned: 1 } }), /▲ one way/);
  assertShows(verdict({ rates: { packetsHairpinned: 1 } }), /● flowing/);
  assertShows(verdict({ rates: { dropIllegalDestination: 3 } }), /○ idle/, doctor);
  assertShows(verdict({ rates: { dropHopLimit: 50 } }), /■ dropping 100%: the TTL/);
  assertShows(
    verdict({ mode: "clat", state: "waiting", reason: "no PREF64" }),
    /▲ waiting: no PREF64/,
    doctor,
  );
  assertShows(verdict({ mode: "clat", state: "standby", reason: "eth0 has native IPv4" }), /○ standby: eth0/);
  assertShows(
    verdict({ mode: "nat44", rates: { packets4to4: 7 } }),
    /● flowing/,
    /IPv4 → IPv4/,
    /7 packets\/s/,
  );
});

test("a CE shows its port set filling up", () => {
  assertShows(
    screenOf(watching(CE), "2"),
    /IPv4 → IPv6 .* IPv6 → IPv4/,
    /Port set .* from 1000 to 1031/,
    /TCP +█{52} +32\/32 100%/,
    /UDP +█{13}▄{13}▁{13}·{13} +13\/32 +41%/,
    /ICMP ·{52} +0\/32 +0%/,
  );
});

test("a TURN server shows rates, failed logins, allocations and users", () => {
  assertShows(
    screenOf(watching(TURN), "2", LARGE),
    /To peers .*\n│ 2\.20 Mbit\/s/,
    /1 allocation, 20 failed logins/,
    /2\/s +20 +requests with an unknown user/,
    /192\.0\.2\.1:50000 +9:59/,
    /alice +3 +1\.50 kB +20 B/,
  );
  assert.match(screenOf(watching({ ...TURN, draining: true })), /▲ draining/);
  assert.match(screenOf(watching({ ...TURN, redis: "failing" })), /▲ no Redis/);
});

test("control characters are shown and not obeyed", () => {
  for (const keys of ["2", "2 right right", "2 left", "1"]) {
    const screen = screenOf(watching(TURN), keys, { width: 200, height: 40 });
    assert.ok(screen.includes("\\x1b[2J\\x07\\x0a日本語\\u{202e}"), screen);
    assert.doesNotMatch(screen.replaceAll("\n", ""), /[\p{Cc}\p{Cf}]/u);
  }
});

test("PCP shows each mapping's user as text, its sessions and failed authentications", () => {
  const tables = { mappings: [{ ...mapping("MAP", 75, null), user: "alice\x1b[2J" }] };
  assertShows(
    screenOf(watching({ ...PCP, authSessions: 1, rates: { authFailures: 2 }, tables }), "2", LARGE),
    /1:15 +alice\\x1b\[2J/,
    /2 mappings, 1 session/,
    /2\/s +20 .*authFailures/,
  );
});

test("PCP and IGD show their mappings and the time left", () => {
  assertShows(
    screenOf(watching(PCP), "2"),
    /3 requests\/s/,
    /MAP +udp +10\.0\.0\.2:3074 .* 1:15/,
    /static .* no end/,
  );
  assertShows(screenOf(watching(IGD), "2"), /2 actions\/s/, /UPnP .* 0:09 +- +Xbox/);
  assert.match(
    screenOf(watching({ ...PCP, external: "wan", externalAddress: null })),
    /■ waiting: wan has no IPv4/,
  );
  assert.match(screenOf(watching({ ...IGD, internal: "lan", location: null })), /■ waiting: lan has no IPv4/);
  assert.match(
    screenOf(watching({ ...IGD, rates: { leaseFileFailures: 1 } }), "2 right"),
    /leaseFileFailures/,
  );
  assert.match(screenOf(watching({ ...IGD, mappingsDown: 2 })), /▲ retrying: .* does not carry 2 mappings/);
});

test("a STUN server shows its request rate", () => {
  assertShows(
    screenOf(watching(STUN), "2"),
    /1\.20k requests\/s/,
    /7 connections/,
    /requests refused as malformed/,
  );
});

test("an unknown kind of service shows its busiest counters, its failures and its details", () => {
  const readings = watching(UNKNOWN);
  assertShows(
    screenOf(readings, "2"),
    /leases .* offers .*\n│ 9\/s .*│ 4\/s/,
    /20 +requestsRefused/,
    /colour green/,
  );
  assert.match(screenOf(readings, "2 right right"), /\[Details\][^]*colour +green/);
});

test("with no service it tells how to start one, and offers the diagnosis", () => {
  const failures = [
    new NatkitError("permission", '"/run/natkit" belongs to another user', "Run it with sudo."),
  ];
  assertShows(
    screenOf({ ...watching(), failures }),
    /belongs to another user\. Run it with sudo\./,
    /sudo natkit xlat nat64/,
    /Press d/,
  );
  assert.match(screenOf(watching(), "left"), /That sends STUN requests/);
  const diagnosis = { stage: "failed", message: "no such host" };
  assert.match(screenOf({ ...watching(), diagnosis }, "d"), /failed: no such host/);
});

test("a service that has stopped keeps its place, and its tables are not passed off as live", () => {
  const before = watching(NAT64);
  const readings = { ...before, ...advance(before, { replies: [], failures: [] }, moment(11)) };
  assertShows(screenOf(readings), /■ stopped: last seen at .*pid 100/, /No natkit service is running/);
  assert.match(screenOf(readings, "2 right right"), /The service is not there to ask/);
});

test("at any size every panel is whole, and colour adds no text", () => {
  const readings = watching(NAT64, CE, TURN, PCP, IGD, STUN, UNKNOWN);
  for (const size of [SMALL, { width: 50, height: 12 }, { width: 131, height: 31 }]) {
    for (const keys of ["end", "2", "3", "4", "5", "4 right right", "8 left", "?"]) {
      const screen = screenOf(readings, keys, size);
      const lines = screen.split("\n");
      assert.equal(lines.length, size.height);
      assert.ok(lines.every((line) => stringWidth(line) <= size.width), screen);
      assert.ok(lines.every((line) => !/^[╭│╰┏┃┗]/.test(line) || stringWidth(line) === size.width), screen);
      assert.equal(screen.match(/[╭┏]/g).length, screen.match(/[╯┛]/g).length, screen);
      assert.match(lines[0], /\[\d .*\]/);
      assert.match(lines.at(-1), /q quit/);
    }
  }
  const coloured = screenOf(readings, "2", SMALL, true);
  assert.ok(coloured.includes("\x1b[32m● flowing"));
  assert.equal(stripVTControlCharacters(coloured), screenOf(readings, "2"));
  assert.match(screenOf(readings, "", { width: 40, height: 10 }), /needs 50x12/);
});
