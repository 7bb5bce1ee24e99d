// A PCP server on a virtual clock, and requests as tests spell them.
import { formatAddress, formatEndpoint, parseEndpoint, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { DEFAULT_POLICY } from "../../lib/pcp/server/policy.ts";
import { PcpServer } from "../../lib/pcp/server/server.ts";
import { encodeRequest, parseResponse } from "../../lib/pcp/wire/message.ts";
import { filterFor } from "../../lib/pcp/wire/options.ts";
import { resultName } from "../../lib/pcp/wire/results.ts";

export const [TCP, UDP] = [6, 17];
export const [HOST, NEIGHBOUR, EXTERNAL] = ["192.168.1.10", "192.168.1.11", "192.0.2.3"];
export const ip = tryParseAddress;

export const PREFER_FAILURE = { type: "PREFER_FAILURE" };
export const thirdParty = (host) => ({ type: "THIRD_PARTY", address: ip(host) });
export const filter = (prefix, port = 0) => filterFor(parsePrefix(prefix), port);

/** With `remote` it is a PEER request, and otherwise MAP. `count` adds PORT_SET. */
export function request(fields) {
  const { from = HOST, port, protocol = UDP, lifetime = 600, nonce = 1, remote, count, parity = false } =
    fields;
  const portSet = count === undefined
    ? []
    : [{ type: "PORT_SET", size: count, firstInternalPort: port, parity }];
  const peer = remote && parseEndpoint(remote, undefined, 0);
  return encodeRequest({
    opcode: remote ? "PEER" : "MAP",
    lifetime,
    clientAddress: ip(from),
    nonce: new Uint8Array(12).fill(nonce),
    protocol,
    internalPort: port,
    externalPort: fields.suggest ?? 0,
    externalAddress: ip(fields.suggestAddress ?? "0.0.0.0"),
    remoteAddress: peer?.address,
    remotePort: peer?.port,
    options: [...portSet, ...fields.options ?? []],
  });
}

export function read(bytes) {
  const { response } = parseResponse(bytes);
  const portSet = response.options.find(({ type }) => type === "PORT_SET");
  return {
    ...response,
    result: resultName(response.result),
    external: response.opcode === "ANNOUNCE"
      ? ""
      : `${formatAddress(response.externalAddress)}:${response.externalPort}`,
    portSet: portSet && [portSet.firstInternalPort, portSet.size],
  };
}

/** A NAT44 and IPv6 firewall that only remembers what it was told. */
export class RecordingBackend {
  address = ip(EXTERNAL);
  carried = new Map();
  busyPorts = new Set();
  flows = new Map();
  serves = () => true;
  reaches = (host, remote) => (typeof host === "number") === (remote.family === 4);
  externalAddress = (host) => typeof host === "number" ? this.address : host;
  existing = (_protocol, { port }, remote) => remote && this.flows.get(port);
  isFree = (_protocol, _internal, { port }) => !this.busyPorts.has(port);

  add(forwards) {
    const refused = forwards.filter((each) =>
      each.external.address !== this.externalAddress(each.internal.address)
    );
    for (const each of forwards) if (!refused.includes(each)) this.carried.set(nameOf(each), { ...each });
    return refused;
  }

  load(forwards) {
    this.carried.clear();
    return this.add(forwards);
  }

  refilter(forward, filters) {
    this.carried.get(nameOf(forward)).filters = filters;
  }

  remove(forwards) {
    for (const each of forwards) if (!this.carried.delete(nameOf(each))) throw new Error("removed twice");
  }
}

const nameOf = ({ protocol, internal, remote }) =>
  `${protocol} ${formatEndpoint(internal)}${remote ? ` ${formatEndpoint(remote)}` : ""}`;

const NO_STORE = { save() {}, forget() {}, saveEpochStart() {} };

export class Gateway {
  failures = [];

  constructor(
    { backend = new RecordingBackend(), store = NO_STORE, inheritance, now = 1e6, ...policy } = {},
  ) {
    Object.assign(this, { backend, now, policy: { ...DEFAULT_POLICY, ...policy } });
    const parts = {
      backend,
      store,
      isInternal: (host) => /^(192\.168\.|2001:db8:6:)/.test(formatAddress(host)),
      onFailure: (error) => this.failures.push(error),
      random: () => 0.5,
    };
    this.server = new PcpServer(this.policy, parts, inheritance ?? { mappings: [] }, now);
  }

  send(bytes, from = HOST) {
    const path = { client: { address: ip(from), port: 4000 }, server: ip("192.168.1.1") };
    return this.server.receive(bytes, path, this.now);
  }

  askAll = (fields) => this.send(request(fields), fields.from).map(read);

  ask(fields) {
    const [only, ...more] = this.askAll(fields);
    if (more.length > 0) throw new Error("more than one response");
    return only;
  }

  /** Returns what the server sent unasked, each with the milliseconds after which it did. */
  wait(seconds, step = seconds * 1000) {
    const [start, sent] = [this.now, []];
    while (this.now < start + seconds * 1000) {
      this.now += step;
      for (const notice of this.server.tick(this.now)) {
        sent.push({ ...notice, to: formatEndpoint(notice.to), after: this.now - start });
      }
    }
    return sent;
  }

  reconfigure(policy = {}) {
    this.server.reconfigure(this.policy = { ...this.policy, ...policy }, this.now);
  }
}
