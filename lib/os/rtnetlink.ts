// The requests that configure links, addresses and routes.
import type { Ipv4, Ipv6 } from "../ip/address.ts";
import type { Prefix } from "../ip/prefix.ts";
import { cString } from "./ffi.ts";
import { libc, SystemError } from "./libc.ts";
import {
  attribute,
  NLM_F_APPEND,
  NLM_F_CREATE,
  NLM_F_EXCL,
  NLM_F_REPLACE,
  type Request,
  uint32,
} from "./netlink.ts";
import { AF_INET, AF_INET6 } from "./socket_constants.ts";

const Rtm = {
  newLink: 16,
  newAddress: 20,
  deleteAddress: 21,
  newRoute: 24,
  deleteRoute: 25,
  newNeighbour: 28,
  deleteNeighbour: 29,
  newQdisc: 36,
} as const;
const Ifla = {
  name: 3,
  mtu: 4,
  queueLength: 13,
  linkInfo: 18,
  group: 27,
  namespaceFd: 28,
  kind: 1,
  data: 2,
  vethPeer: 1,
} as const;
export const Rta = {
  destination: 1,
  from: 2,
  inputDevice: 3,
  device: 4,
  gateway: 5,
  metric: 6,
  source: 7,
  metrics: 8,
  multipath: 9,
  table: 15,
} as const;
const IFF_UP = 1;
const IFF_MULTICAST = 0x1000;
const IFA_LOCAL = 2;
const IFA_CACHEINFO = 6;
const IFA_FLAGS = 8;
const IFA_F_NODAD = 2;
const IFA_F_NOPREFIXROUTE = 0x200;
const TCA_KIND = 1;
const TC_H_ROOT = 0xffffffff;
const RTAX_MTU = 2;
const NDA_DST = 1;
const NUD_PERMANENT = 0x80;
const NTF_PROXY = 8;
export const RT_TABLE_MAIN = 254;
const RTPROT_STATIC = 4;
const RT_SCOPE_LINK = 253;
export const RTN_UNICAST = 1;
const RouteType = { unicast: RTN_UNICAST, blackhole: 6, unreachable: 7 } as const;

export function addressFamily(address: Ipv4 | Ipv6): number {
  return typeof address === "number" ? AF_INET : AF_INET6;
}

export function addressBytes(address: Ipv4 | Ipv6): Uint8Array {
  return Uint8Array.fromHex(address.toString(16).padStart(typeof address === "number" ? 8 : 32, "0"));
}

export function addressFromBytes(bytes: Uint8Array): Ipv4 | Ipv6 {
  return bytes.length === 4 ? Number(`0x${bytes.toHex()}`) : BigInt(`0x${bytes.toHex()}`);
}

export function linkIndex(name: string): number {
  const index = libc().if_nametoindex(cString(name));
  if (index === 0) throw new SystemError(libc().errno());
  return index;
}

export function setLinkUp(index: number): Request {
  return { type: Rtm.newLink, flags: 0, parts: [uint32(0, index, IFF_UP, IFF_UP)] };
}

/** Brings up a device that only routed unicast should enter, so that the kernel joins no group on it. */
export function setTunnelUp(index: number, mtu: number, queueLength: number): Request {
  const sizes = [attribute(Ifla.mtu, uint32(mtu)), attribute(Ifla.queueLength, uint32(queueLength))];
  return { type: Rtm.newLink, flags: 0, parts: [uint32(0, index, IFF_UP, IFF_UP | IFF_MULTICAST), ...sizes] };
}

/** Puts a device in a numbered group, which firewall rules can match. */
export function setLinkGroup(index: number, group: number): Request {
  return {
    type: Rtm.newLink,
    flags: 0,
    parts: [uint32(0, index, 0, 0), attribute(Ifla.group, uint32(group))],
  };
}

/** Takes the packet scheduler off a device that is never busy, so that packets skip it. */
export function removeScheduler(index: number): Request {
  return {
    type: Rtm.newQdisc,
    flags: NLM_F_CREATE,
    parts: [uint32(0, index, 0, TC_H_ROOT, 0), attribute(TCA_KIND, "noqueue")],
  };
}

/** A pair of linked devices, the second of them in the namespace open as `peerNamespace`. */
export function addVeth(name: string, peerName: string, peerNamespace: number): Request {
  // The kernel takes up to a second to notice the carrier of a pair whose ends have the same index.
  const PEER_INDEX = 1000;
  const peer = attribute(
    Ifla.vethPeer,
    uint32(0, PEER_INDEX, 0, 0),
    attribute(Ifla.name, peerName),
    attribute(Ifla.namespaceFd, uint32(peerNamespace)),
  );
  const info = attribute(Ifla.linkInfo, attribute(Ifla.kind, "veth"), attribute(Ifla.data, peer));
  return {
    type: Rtm.newLink,
    flags: NLM_F_CREATE | NLM_F_EXCL,
    parts: [uint32(0, 0, 0, 0), attribute(Ifla.name, name), info],
  };
}

/** An address that is usable at once, without duplicate address detection. */
export function addAddress(index: number, address: Ipv4 | Ipv6, length: number): Request {
  const header = Uint8Array.of(addressFamily(address), length, IFA_F_NODAD, 0);
  const parts = [header, uint32(index), attribute(IFA_LOCAL, addressBytes(address))];
  return { type: Rtm.newAddress, flags: NLM_F_CREATE | NLM_F_EXCL, parts };
}

/**
 * An address for the kernel to run duplicate address detection on. It is deprecated from the start, so no
 * program sends from it, and it goes by itself after `seconds` or on proving a duplicate.
 */
export function addTrialAddress(index: number, address: Ipv6, seconds: number): Request {
  const request = addAddress(index, address, 128);
  const more = [
    attribute(IFA_FLAGS, uint32(IFA_F_NOPREFIXROUTE)),
    attribute(IFA_CACHEINFO, uint32(0, seconds, 0, 0)),
  ];
  return { ...request, parts: [...request.parts, ...more] };
}

export function deleteAddress(index: number, address: Ipv4 | Ipv6, length: number): Request {
  return { ...addAddress(index, address, length), type: Rtm.deleteAddress, flags: 0 };
}

/** Makes the host answer ARP or neighbour solicitations on a link for an address that it forwards. */
export function addProxyNeighbour(index: number, address: Ipv4 | Ipv6): Request {
  const header = uint32(addressFamily(address), index, NTF_PROXY << 16 | NUD_PERMANENT);
  return {
    type: Rtm.newNeighbour,
    flags: NLM_F_CREATE,
    parts: [header, attribute(NDA_DST, addressBytes(address))],
  };
}

export function deleteProxyNeighbour(index: number, address: Ipv4 | Ipv6): Request {
  return { ...addProxyNeighbour(index, address), type: Rtm.deleteNeighbour, flags: 0 };
}

export interface Route {
  readonly prefix: Prefix;
  /** Only a unicast route has one. */
  readonly device?: number;
  readonly gateway?: Ipv4 | Ipv6;
  readonly metric?: number;
  readonly mtu?: number;
  /** The address that the host's own packets leave from. */
  readonly source?: Ipv4 | Ipv6;
  /** Makes the route serve packets from this address alone. */
  readonly from?: Ipv6;
  readonly type?: keyof typeof RouteType;
  readonly table?: number;
  /** Says who made it. */
  readonly protocol?: number;
}

const PLACES = {
  alone: NLM_F_CREATE | NLM_F_EXCL,
  first: NLM_F_CREATE,
  last: NLM_F_CREATE | NLM_F_APPEND,
  instead: NLM_F_CREATE | NLM_F_REPLACE,
  /** Adds nothing. For IPv4 the kernel says EEXIST if it has this very route, and ENOENT if not. */
  nowhere: 0,
} as const;

/** `place` is among the routes of the same prefix and metric. */
export function addRoute(route: Route, place: keyof typeof PLACES = "alone"): Request {
  return { type: Rtm.newRoute, flags: PLACES[place], parts: routeParts(route) };
}

export function deleteRoute(route: Route): Request {
  return { type: Rtm.deleteRoute, flags: 0, parts: routeParts(route) };
}

function routeParts(
  { prefix, device, gateway, metric, mtu, source, from, type = "unicast", table, protocol = RTPROT_STATIC }:
    Route,
): Uint8Array[] {
  const scope = prefix.family === 4 && device !== undefined && gateway === undefined ? RT_SCOPE_LINK : 0;
  return [
    Uint8Array.of(
      addressFamily(prefix.address),
      prefix.length,
      from === undefined ? 0 : 128,
      0,
      RT_TABLE_MAIN,
      protocol,
      scope,
      RouteType[type],
    ),
    uint32(0),
    attribute(Rta.destination, addressBytes(prefix.address)),
    ...device === undefined ? [] : [attribute(Rta.device, uint32(device))],
    ...table === undefined ? [] : [attribute(Rta.table, uint32(table))],
    ...gateway === undefined ? [] : [attribute(Rta.gateway, addressBytes(gateway))],
    ...metric === undefined ? [] : [attribute(Rta.metric, uint32(metric))],
    ...mtu === undefined ? [] : [attribute(Rta.metrics, attribute(RTAX_MTU, uint32(mtu)))],
    ...from === undefined ? [] : [attribute(Rta.from, addressBytes(from))],
    ...source === undefined ? [] : [attribute(Rta.source, addressBytes(source))],
  ];
}
