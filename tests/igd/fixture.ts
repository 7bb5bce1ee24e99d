// A whole IGD without sockets, on a virtual clock, whose real PCP client talks to a small model of a server.
import assert from "node:assert/strict";
import { XMLParser, XMLValidator } from "fast-xml-parser";
import { Device } from "../../lib/igd/device.ts";
import { PcpUpstream } from "../../lib/igd/pcp_upstream.ts";
import { MappingTable } from "../../lib/igd/table.ts";
import { parseIpv4 } from "../../lib/ip/address.ts";
import { ClientMachine } from "../../lib/pcp/client/machine.ts";
import { deletionOf } from "../../lib/pcp/client/mapping.ts";
import { encodeResponse, parseRequest } from "../../lib/pcp/wire/message.ts";
import { findOption } from "../../lib/pcp/wire/options.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";

export const [ALICE, BOB, WAN, PUBLIC] = ["192.168.1.10", "192.168.1.11", "100.64.0.2", "192.0.2.1"].map(
  parseIpv4,
);
export const OWN = { address: parseIpv4("192.168.1.1"), port: 5000 };
export const IDENTITY = {
  uuid: "3d3cec3a-8cf0-41e0-98ee-001a6bd2d07b",
  friendlyName: "a <b>",
  version: 2,
  bootId: 7,
};

/** Parses strictly, unlike the product. */
export function readXml(text) {
  assert.equal(XMLValidator.validate(text), true, text);
  return new XMLParser({ removeNSPrefix: true, parseTagValue: false, trimValues: false }).parse(text);
}

export function counting() {
  const counts = {};
  return { counts, count: (name) => void (counts[name] = (counts[name] ?? 0) + 1) };
}

export const envelope = (markup) =>
  `<?xml version="1.0"?><s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>${markup}</s:Body></s:Envelope>`;

class ModelServer {
  requests = [];
  mappings = new Map();
  /** External ports that other subscribers have. */
  taken = new Set();
  address = PUBLIC;
  longestLifetime = 3600;
  startedAt = 0;
  /** A result code for every request, "silence", or "lost answers". */
  trouble = undefined;

  live(now) {
    return [...this.mappings.values()].filter(({ until }) => until > now);
  }

  answer(bytes, now) {
    const { request } = parseRequest(bytes);
    this.requests.push(request);
    if (this.trouble === "silence") return undefined;
    const epoch = Math.floor((now - this.startedAt) / 1000);
    const response = encodeResponse({ ...request, epoch, result: 0, ...this.#decide(request, now) });
    return this.trouble === "lost answers" ? undefined : response;
  }

  #decide(
    { nonce, protocol, internalPort, externalPort, externalAddress, lifetime, options, clientAddress },
    now,
  ) {
    const refuse = (result) => ({ result, lifetime: 30 });
    if (typeof this.trouble === "number") return refuse(this.trouble);
    const host = findOption(options, "THIRD_PARTY")?.address ?? clientAddress;
    const key = `${protocol} ${host} ${internalPort}`;
    const old = this.live(now).find((mapping) => mapping.key === key);
    if (old && old.nonce !== nonce.toHex()) return refuse(RESULT.NOT_AUTHORIZED);
    if (lifetime === 0) return this.mappings.delete(key), {};
    const isTaken = (port) => this.taken.has(port) || this.live(now).some((mapping) => mapping.port === port);
    let port = old?.port ?? (externalPort || 40000);
    while (!old && isTaken(port)) port++;
    const isExact = port === externalPort && [0, this.address].includes(externalAddress);
    if (findOption(options, "PREFER_FAILURE") && !isExact) return refuse(RESULT.CANNOT_PROVIDE_EXTERNAL);
    lifetime = Math.min(lifetime, this.longestLifetime);
    this.mappings.set(key, {
      key,
      host,
      internalPort,
      port,
      nonce: nonce.toHex(),
      until: now + lifetime * 1000,
    });
    return { lifetime, externalPort: port, externalAddress: this.address };
  }
}

/** `PcpClient` on a network without delay. */
function instantClient(source, server, now) {
  const machine = new ClientMachine({ clientAddress: source, dialect: "pcp", random: () => 0.5 });
  const pump = () => {
    for (const answer of machine.poll(now()).map((bytes) => server.answer(bytes, now()))) {
      if (answer) machine.receive(answer, now());
    }
  };
  const hold = (spec, onEvent) => machine.hold(spec, onEvent, now());
  const map = (spec, _, onEvent) => {
    let first;
    hold(spec, (event) => first ? onEvent(event) : first = event);
    pump();
    if (first?.kind !== "granted") machine.forget(spec);
    return Promise.resolve(first ?? { kind: "no-answer" });
  };
  const [unmap, forget] = [(spec) => map(deletionOf(spec)), (spec) => machine.forget(spec)];
  return { source, machine, pump, hold, map, unmap, forget, close() {} };
}

class ModelNat {
  forwards = [];
  externalAddress = () => WAN;
  isFree = () => true;
  add = (forwards) => (this.forwards.push(...forwards), []);
  load = (forwards) => (this.forwards = [...forwards], []);
  remove = ([{ external }]) =>
    this.forwards = this.forwards.filter((other) => other.external.port !== external.port);
}

export class Simulation {
  time = 0;
  warnings = [];
  quotas = { maxMappings: 100, maxMappingsPerHost: 100 };
  names = { "alice.lan": [ALICE], "peer.example": [parseIpv4("198.51.100.7")] };
  isInside = () => true;

  constructor({ hasNat = false, version = 2, server = new ModelServer(), stored = new Map() } = {}) {
    const now = () => this.time;
    const { counts, count } = counting();
    const nat = hasNat ? new ModelNat() : undefined;
    const key = ({ protocol, externalPort }) => `${protocol} ${externalPort}`;
    const store = {
      put: (mapping) => stored.set(key(mapping), mapping),
      delete: (mapping) => stored.delete(key(mapping)),
    };
    const upstream = new PcpUpstream({ server: OWN, nonceKey: new Uint8Array(32), nat, count, now });
    const table = new MappingTable({ upstream, store, count, now, quotas: () => this.quotas }, [
      ...stored.values(),
    ]);
    const uplink = () => ({
      bitsPerSecond: 1e10,
      bytesSent: 2 ** 32 + 1,
      bytesReceived: 2,
      packetsSent: 3,
      packetsReceived: 4,
    });
    const gateway = { table, count, now, uplink, resolve: (name) => Promise.resolve(this.names[name] ?? []) };
    const device = new Device({ ...IDENTITY, version }, gateway, (line) => this.warnings.push(line));
    Object.assign(this, { server, stored, store, counts, nat, upstream, table, device });
    this.moveTo(WAN);
  }

  moveTo(source) {
    this.upstream.use(this.client = instantClient(source, this.server, () => this.time));
    this.client.pump();
  }

  async pass(seconds) {
    const end = this.time + seconds * 1000;
    do {
      const leases = this.table.list().map(({ expires }) => expires);
      this.time = Math.max(this.time, Math.min(end, this.client.machine.deadline, ...leases));
      await this.table.expire(this.isInside);
      this.client.pump();
    } while (this.time < end);
  }

  /** The external ports that the server carries. */
  get carried() {
    return this.server.live(this.time).map(({ port }) => port).sort();
  }

  request(method, target, headers = {}, body = "", host = ALICE) {
    const request = {
      method,
      target,
      headers: new Map(Object.entries(headers)),
      body: new TextEncoder().encode(body),
    };
    return this.device.answer(request, host, OWN);
  }

  /** The results of an action, or its error code. Arguments are named without "New", and are not escaped. */
  async call(action, args = {}, { version = 2, host = ALICE, service = "WANIPConnection" } = {}) {
    const type = `urn:schemas-upnp-org:service:${service}:${version}`;
    const markup = Object.entries(args).map(([name, value]) => `<New${name}>${value}</New${name}>`).join("");
    const body = envelope(`<u:${action} xmlns:u="${type}">${markup}</u:${action}>`);
    const headers = { soapaction: `"${type}#${action}"` };
    const { status, xml } = await this.request("POST", "/igd1/WANIPConnection/control", headers, body, host);
    const { Body } = readXml(xml).Envelope;
    if (status === 500) return Number(Body.Fault.detail.UPnPError.errorCode);
    assert.ok(xml.includes(`<u:${action}Response xmlns:u="${type}">`), xml);
    return Body[`${action}Response`] || "done";
  }

  add(ExternalPort, args = {}, options = {}) {
    const defaults = {
      ExternalPort,
      Protocol: "TCP",
      InternalPort: ExternalPort,
      Enabled: 1,
      LeaseDuration: 0,
    };
    return this.call(options.action ?? "AddPortMapping", { ...defaults, ...args }, options);
  }

  entry(ExternalPort, args = {}, options = {}) {
    return this.call("GetSpecificPortMappingEntry", { ExternalPort, Protocol: "TCP", ...args }, options);
  }

  delete(ExternalPort, args = {}, options = {}) {
    return this.call("DeletePortMapping", { ExternalPort, Protocol: "TCP", ...args }, options);
  }
}
