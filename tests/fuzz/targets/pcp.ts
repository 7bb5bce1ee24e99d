// PCP and NAT-PMP, into a server on each kind of back end and into a client.
import assert from "node:assert/strict";
import { parsePrefix } from "../../../lib/ip/prefix.ts";
import { ClientMachine } from "../../../lib/pcp/client/machine.ts";
import { deletionOf, pcpRequestFor } from "../../../lib/pcp/client/mapping.ts";
import { checkOptions } from "../../../lib/pcp/wire/check_options.ts";
import {
  encodeErrorResponse,
  encodeRequest,
  encodeResponse,
  parseRequest,
  parseResponse,
} from "../../../lib/pcp/wire/message.ts";
import {
  encodeNatPmpRequest,
  encodeNatPmpResponse,
  parseNatPmpRequest,
  parseNatPmpResponse,
} from "../../../lib/pcp/wire/nat_pmp.ts";
import { REMOVE_FILTERS } from "../../../lib/pcp/wire/options.ts";
import { RESULT, resultName } from "../../../lib/pcp/wire/results.ts";
import { HOST as HOST6 } from "../../nat64/fixture.ts";
import { start as startNat64 } from "../../pcp/napt_fixture.ts";
import {
  filter,
  Gateway,
  HOST,
  ip,
  NEIGHBOUR,
  PREFER_FAILURE,
  request,
  TCP,
  thirdParty,
  UDP,
} from "../../pcp/server_fixture.ts";
import { PCP_LAYOUT } from "../pcp_layout.ts";

const NAT_PMP = [
  { opcode: "ADDRESS" },
  { opcode: "MAP", protocol: UDP, internalPort: 5000, externalPort: 6000, lifetime: 60 },
  { opcode: "MAP", protocol: TCP, internalPort: 0, externalPort: 0, lifetime: 0 },
];

const requestsFrom = (from) => [
  ...[
    { port: 5000 },
    { port: 5000, lifetime: 0 },
    { port: 0, protocol: 0, lifetime: 0 },
    { port: 5001, protocol: TCP, suggest: 6001, options: [PREFER_FAILURE] },
    { port: 5002, options: [REMOVE_FILTERS, filter("198.51.100.0/24", 53)] },
    { port: 5003, options: [thirdParty(NEIGHBOUR)] },
    { port: 5004, remote: "198.51.100.2:53" },
    { port: 4998, count: 4, parity: true },
    { port: 1, protocol: 0, count: 65535 },
  ].map((fields) => request({ from, ...fields })),
  encodeRequest({ opcode: "ANNOUNCE", lifetime: 0, clientAddress: ip(from), options: [] }),
  ...NAT_PMP.map(encodeNatPmpRequest),
];

function assertWellFormed(reply, asked) {
  assert.ok(reply[1] & 0x80);
  if (reply[0] === 0) return assert.ok(reply.length <= Math.max(16, asked?.length ?? 0));
  assert.ok(reply.length >= 24 && reply.length <= 1100 && reply.length % 4 === 0);
  if (asked) assert.equal(reply[1] & 0x7f, asked[1]);
  if (reply[3] === RESULT.SUCCESS) assert.equal(parseResponse(reply).kind, "response");
}

/** The caps hold, and no external port leads to two places. */
function assertTableIsSound({ server: { table }, policy }) {
  const leads = new Map();
  let ports = 0;
  for (const { kind, protocol, internal, external, portCount } of table.all) {
    if (kind !== "static") ports += portCount;
    assert.ok(external.port > 0 && Math.max(internal.port, external.port) + portCount <= 65536);
    assert.ok(table.portsOf(internal.address) <= policy.maxPortsPerHost);
    for (let offset = 0; offset < portCount; offset++) {
      const from = `${protocol} ${external.address} ${external.port + offset}`;
      const to = `${internal.address} ${internal.port + offset}`;
      assert.equal(leads.get(from) ?? to, to, from);
      leads.set(from, to);
    }
  }
  assert.ok(ports === table.portCount && ports <= policy.maxPorts);
}

function serverTarget(name, from, makeGateway, disturb = () => {}) {
  const path = { client: { address: ip(from), port: 4000 }, server: ip("192.168.1.1") };
  return {
    ...PCP_LAYOUT,
    name,
    seeds: () => requestsFrom(from),
    rejected: ["ignored", "UNSUPP_VERSION", "MALFORMED_REQUEST", "UNSUPP_OPCODE", "ADDRESS_MISMATCH"],
    quickInputs: 15_000,
    start(random) {
      const gateway = makeGateway();
      gateway.reconfigure({
        minLifetime: 1,
        maxLifetime: 60,
        maxPorts: 48,
        maxPortsPerHost: 32,
        thirdParty: [parsePrefix(from)],
      });
      return (input) => {
        gateway.now += random.below(200);
        const replies = gateway.server.receive(input, path, gateway.now);
        for (const reply of replies) assertWellFormed(reply, input);
        if (random.oneIn(100)) {
          disturb(gateway, random);
          for (const { bytes } of gateway.server.tick(gateway.now)) assertWellFormed(bytes);
          assertTableIsSound(gateway);
        }
        if (gateway.failures.length > 0) throw gateway.failures[0];
        if (replies.length === 0) return "ignored";
        return replies[0][0] === 0 ? `NAT-PMP ${replies[0][3]}` : resultName(replies[0][3]);
      };
    },
  };
}

function changeGateway(gateway, random) {
  if (!random.oneIn(4)) return;
  gateway.backend.address = random.oneIn(8) ? undefined : 0xc0000203 + random.below(2);
  gateway.reconfigure({
    ports: random.pick([[1024, 65535], [5000, 5040]]),
    statics: random.pick([[], [{ host: ip(HOST), ports: [5001, 5008] }]]),
  });
}

const [CLIENT, EXTERNAL] = [ip(HOST), 0xc0000203];
const SPECS = [
  {},
  { preferFailure: true, externalPort: 6000 },
  { portSet: { size: 8, parity: true } },
  { thirdParty: ip(NEIGHBOUR), filters: [{ prefix: parsePrefix("198.51.100.0/24"), port: 0 }] },
  { remote: { address: ip("198.51.100.2"), port: 53 } },
].map((fields, index) => ({
  nonce: new Uint8Array(12),
  protocol: UDP,
  internalPort: 5000 + index,
  lifetime: 600,
  ...fields,
}));

const responses = () => [
  ...SPECS.map((spec) => pcpRequestFor(spec, CLIENT)).flatMap((asked) => [
    ...[600, 0].map((lifetime) =>
      encodeResponse({
        ...asked,
        lifetime,
        externalAddress: EXTERNAL,
        externalPort: 6000,
        result: 0,
        epoch: 9,
      })
    ),
    encodeErrorResponse(encodeRequest(asked), RESULT.CANNOT_PROVIDE_EXTERNAL, 9),
  ]),
  encodeResponse({ opcode: "ANNOUNCE", result: 0, lifetime: 0, epoch: 0, options: [] }),
  ...NAT_PMP.map((asked) =>
    encodeNatPmpResponse({ ...asked, externalAddress: EXTERNAL, result: 0, epoch: 9 })
  ),
  Uint8Array.of(0, 0x81, 0, 1, 0, 0, 0, 9),
];

function startClient(random) {
  let [now, machine, outcome] = [0];
  const hear = ({ kind, grant }) => {
    outcome = grant ? `granted by ${grant.dialect}` : kind;
    if (!grant) return;
    assert.ok(grant.portCount >= 1 && grant.lifetime > 0);
    assert.ok(Math.max(grant.external.port, grant.internalPort) + grant.portCount <= 65536);
  };
  return (input) => {
    if (!machine || random.oneIn(100)) {
      machine = new ClientMachine({ clientAddress: CLIENT, random: () => random.u32() / 2 ** 32 });
      for (const spec of SPECS) machine.hold(random.oneIn(8) ? deletionOf(spec) : spec, hear, now);
      machine.inquire(() => outcome = "informed", now);
    }
    outcome = undefined;
    machine.receive(input, now, random.oneIn(10));
    const heard = outcome;
    now += random.size(20_000);
    for (const bytes of machine.poll(now)) {
      const { request } = bytes[0] ? parseRequest(bytes, CLIENT) : parseNatPmpRequest(bytes);
      assert.equal(bytes[0] ? checkOptions(request) : request && 0, RESULT.SUCCESS);
    }
    assert.ok(machine.deadline >= now, "it would spin");
    return heard ??
      ((input[0] ? parseResponse : parseNatPmpResponse)(input).kind === "drop" ? "malformed" : "no effect");
  };
}

export const targets = [
  serverTarget("server", HOST, () => new Gateway(), changeGateway),
  serverTarget("translator", HOST6, () => startNat64().gateway),
  {
    ...PCP_LAYOUT,
    name: "client",
    seeds: responses,
    rejected: ["malformed"],
    quickInputs: 15_000,
    start: startClient,
  },
];
