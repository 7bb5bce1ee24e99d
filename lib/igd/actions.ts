// The actions of WANIPConnection and WANCommonInterfaceConfig, as RFC 6970 sections 4 and 5 have them.
import { quote } from "../base/text.ts";
import { formatIpv4, type Ipv4, tryParseIpv4 } from "../ip/address.ts";
import type { Arguments } from "./arguments.ts";
import type { Count } from "./counters.ts";
import { Fault, notAuthorized } from "./faults.ts";
import type { Mapping, Wish } from "./mapping.ts";
import type { ActionName, IgdVersion } from "./schema.ts";
import type { MappingTable } from "./table.ts";
import { element, type Fields, textElements, XML_DECLARATION } from "./wire/xml.ts";

/** IGD:2 has no endless leases, and takes 0 to mean this. */
const LONGEST_LEASE_SECONDS = 604_800;
const LONGEST_DESCRIPTION = 256;
const UI4 = 2 ** 32;

/** The link towards the PCP server. */
export interface Uplink {
  /** 0 if unknown. */
  readonly bitsPerSecond: number;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly packetsSent: number;
  readonly packetsReceived: number;
}

/** What the actions act on. */
export interface Gateway {
  readonly table: MappingTable;
  readonly count: Count;
  /** Milliseconds since the start. */
  now(): number;
  /** Empty if the name is unknown. */
  resolve(name: string): Promise<Ipv4[]>;
  uplink(): Uplink;
}

export interface Invocation extends Gateway {
  /** Who is asking. */
  readonly host: Ipv4;
  readonly version: IgdVersion;
  readonly args: Arguments;
}

/** It may return more fields than the action has: the schema picks and orders them. */
type Handler = (call: Invocation) => Fields | void | Promise<Fields | void>;

/** The evented variables, as one host sees them. */
export function variablesFor(table: MappingTable, host: Ipv4): Fields {
  const address = table.knownAddress(host);
  return {
    PossibleConnectionTypes: "IP_Routed",
    ConnectionStatus: address === undefined ? "Disconnected" : "Connected",
    PhysicalLinkStatus: address === undefined ? "Down" : "Up",
    ExternalIPAddress: address === undefined ? "" : formatIpv4(address),
    PortMappingNumberOfEntries: table.list(host).length,
    SystemUpdateID: table.updateId % UI4,
  };
}

export async function freshVariablesFor(table: MappingTable, host: Ipv4): Promise<Fields> {
  await table.externalAddress(host);
  return variablesFor(table, host);
}

export const ACTIONS: Readonly<Record<ActionName, Handler>> = {
  SetConnectionType() {
    throw new Fault("the connection type is fixed", 731, 501);
  },
  GetConnectionTypeInfo: () => ({ NewConnectionType: "IP_Routed", NewPossibleConnectionTypes: "IP_Routed" }),
  async RequestConnection({ table, host }) {
    if (await table.externalAddress(host) === undefined) throw new Fault("there is no external address", 501);
  },
  ForceTermination() {
    throw new Fault("no host may end the connection", 606, 501);
  },
  async GetStatusInfo({ table, host, now }) {
    const { ConnectionStatus } = await freshVariablesFor(table, host);
    const isUp = ConnectionStatus === "Connected";
    return {
      NewConnectionStatus: ConnectionStatus,
      NewLastConnectionError: isUp ? "ERROR_NONE" : "ERROR_UNKNOWN",
      NewUptime: isUp ? Math.floor(now() / 1000) : 0,
    };
  },
  // With or without a NAT of our own there is the server's, and clients map nothing unless told of one.
  GetNATRSIPStatus: () => ({ NewRSIPAvailable: 0, NewNATEnabled: 1 }),
  GetExternalIPAddress: async ({ table, host }) => ({
    NewExternalIPAddress: (await freshVariablesFor(table, host)).ExternalIPAddress,
  }),

  async AddPortMapping(call) {
    if (call.args.port("NewExternalPort") === 0) throw new Fault("the external port is a wildcard", 716);
    await call.table.add(await readWish(call));
  },
  AddAnyPortMapping: async (call) => ({
    NewReservedPort: (await call.table.addAny(await readWish(call))).externalPort,
  }),
  DeletePortMapping: ({ table, host, args }) =>
    table.delete(host, args.protocol(), args.port("NewExternalPort"), args.host("NewRemoteHost")),
  DeletePortMappingRange: ({ table, host, args }) => table.deleteRange(host, readRange(args)),

  GetGenericPortMappingEntry({ table, host, args }) {
    const mapping = table.list(host).at(args.number("NewPortMappingIndex", 65535));
    if (mapping === undefined) throw new Fault("the list has ended", 713);
    return fieldsOf(table, mapping);
  },
  async GetSpecificPortMappingEntry({ table, host, args }) {
    const [protocol, port, remoteHost] = [
      args.protocol(),
      args.port("NewExternalPort"),
      args.host("NewRemoteHost"),
    ];
    const mapping = table.find(protocol, port);
    if (mapping?.host === host && mapping.remoteHost === remoteHost) return fieldsOf(table, mapping);
    if (port === 0 || await table.isFree(host, protocol, port)) throw new Fault("the port is free", 714);
    throw new Fault("the port is in use", 718);
  },
  GetListOfPortMappings({ table, host, args }) {
    const mappings = table.list(host).filter(readRange(args)).sort((a, b) => a.externalPort - b.externalPort)
      .slice(0, args.number("NewNumberOfPorts", 65535, "0") || undefined);
    if (mappings.length === 0) throw new Fault("the host has no mapping in the range", 730);
    return { NewPortListing: formatListing(mappings.map((mapping) => fieldsOf(table, mapping))) };
  },

  async GetCommonLinkProperties({ table, host, uplink }) {
    const rate = Math.min(uplink().bitsPerSecond, UI4 - 1);
    return {
      NewWANAccessType: "Ethernet",
      NewLayer1UpstreamMaxBitRate: rate,
      NewLayer1DownstreamMaxBitRate: rate,
      NewPhysicalLinkStatus: (await freshVariablesFor(table, host)).PhysicalLinkStatus,
    };
  },
  GetTotalBytesSent: ({ uplink }) => ({ NewTotalBytesSent: uplink().bytesSent % UI4 }),
  GetTotalBytesReceived: ({ uplink }) => ({ NewTotalBytesReceived: uplink().bytesReceived % UI4 }),
  GetTotalPacketsSent: ({ uplink }) => ({ NewTotalPacketsSent: uplink().packetsSent % UI4 }),
  GetTotalPacketsReceived: ({ uplink }) => ({ NewTotalPacketsReceived: uplink().packetsReceived % UI4 }),
};

async function readWish(call: Invocation): Promise<Wish> {
  const { args, host, version } = call;
  const [protocol, externalPort] = [args.protocol(), args.port("NewExternalPort")];
  const internalPort = args.port("NewInternalPort");
  if (internalPort === 0) throw new Fault("the internal port is a wildcard", 732, 402);
  // Section 4.1.
  if (!args.boolean("NewEnabled", true)) throw new Fault("PCP has no disabled mappings", 501);
  const asked = args.number("NewLeaseDuration", UI4 - 1, "0") || Infinity;
  const seconds = version === 1 ? asked : Math.min(asked, LONGEST_LEASE_SECONDS);

  // Section 6. Some clients leave it empty to mean themselves.
  const client = args.host("NewInternalClient");
  if (client !== "" && !(await addressesOf(client, call)).includes(host)) {
    call.count("otherHostRefused");
    throw notAuthorized(`${quote(client)} is another host`);
  }
  const remoteHost = args.host("NewRemoteHost");
  return {
    protocol,
    externalPort,
    host,
    internalPort,
    remoteHost,
    remoteAddress: remoteHost === "" ? undefined : (await addressesOf(remoteHost, call))[0],
    description: args.text("NewPortMappingDescription").slice(0, LONGEST_DESCRIPTION).toWellFormed(),
    expires: call.now() + seconds * 1000,
  };
}

async function addressesOf(name: string, { resolve }: Gateway): Promise<Ipv4[]> {
  const literal = tryParseIpv4(name);
  if (literal !== undefined) return [literal];
  // The resolver would take a misspelt address for a number in octal or hexadecimal.
  const addresses = /(^|\.)\d\w*\.?$/.test(name) ? [] : await resolve(name);
  if (addresses.length === 0) throw new Fault(`${quote(name)} is no address or known name`, 402);
  return addresses;
}

/** NewManage is not read: with it too, IGD:2 gives a host that has not logged in only its own mappings. */
function readRange(args: Arguments): (mapping: Mapping) => boolean {
  const [first, last, wanted] = [args.port("NewStartPort"), args.port("NewEndPort"), args.protocol()];
  if (first > last) throw new Fault("the range ends before it starts", 733);
  return ({ protocol, externalPort }) => protocol === wanted && externalPort >= first && externalPort <= last;
}

function fieldsOf(table: MappingTable, mapping: Mapping): Fields {
  return {
    NewRemoteHost: mapping.remoteHost,
    NewExternalPort: mapping.externalPort,
    NewProtocol: mapping.protocol.toUpperCase(),
    NewInternalPort: mapping.internalPort,
    NewInternalClient: formatIpv4(mapping.host),
    NewEnabled: table.addressOf(mapping) === undefined ? 0 : 1,
    NewPortMappingDescription: mapping.description,
    NewLeaseDuration: table.secondsLeft(mapping),
  };
}

const LISTING_NAMES: Readonly<Record<string, string>> = {
  NewPortMappingDescription: "NewDescription",
  NewLeaseDuration: "NewLeaseTime",
};

function formatListing(entries: readonly Fields[]): string {
  const markup = entries.map((fields) =>
    element(
      "p:PortMappingEntry",
      ...Object.entries(fields).map(([name, value]) =>
        textElements({ [`p:${LISTING_NAMES[name] ?? name}`]: value })
      ),
    )
  );
  return XML_DECLARATION +
    element('p:PortMappingList xmlns:p="urn:schemas-upnp-org:gw:WANIPConnection"', ...markup);
}
