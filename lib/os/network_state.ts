// What the kernel says of its links, addresses and routes (rtnetlink(7)).
import type { Address, Family } from "../ip/endpoint.ts";
import { type Prefix, prefixOf } from "../ip/prefix.ts";
import { type Message, type Netlink, parseAttributes } from "./netlink.ts";
import { addressFromBytes, RT_TABLE_MAIN, Rta, RTN_UNICAST } from "./rtnetlink.ts";
import { AF_INET, AF_INET6 } from "./socket_constants.ts";

const [GET_LINK, GET_ADDRESS, GET_ROUTE] = [18, 22, 26];
const Ifla = { name: 3, mtu: 4, carrierChanges: 35 } as const;
const Ifa = { address: 1, local: 2, flags: 8 } as const;
const IFF_UP = 1;
const IFF_NOARP = 0x80;
const ARPHRD_NONE = 0xfffe;
const IFF_LOWER_UP = 0x10000;
const RTM_F_CLONED = 0x200;

export const AddressFlag = { duplicate: 0x08, deprecated: 0x20, tentative: 0x40 } as const;

export interface Link {
  readonly index: number;
  readonly name: string;
  readonly mtu: number;
  /** Set up, and with a carrier. */
  readonly isUp: boolean;
  /** Whether neighbours find each other by ARP and neighbour discovery, as on Ethernet. */
  readonly hasNeighbours: boolean;
  /** A device with no link layer at all, such as TUN or WireGuard. */
  readonly isBareIp: boolean;
  /** Grows whenever the carrier comes or goes, however briefly. */
  readonly carrierChanges: number;
}

export interface LinkAddress {
  readonly device: number;
  readonly address: Address;
  readonly subnet: Prefix;
  /** The IFA_F_ bits. */
  readonly flags: number;
}

export interface NextHop {
  readonly device: number;
  readonly gateway: Address | undefined;
}

export interface KernelRoute {
  readonly prefix: Prefix;
  readonly table: number;
  /** An RTN_ value: unicast, local, blackhole and so on. */
  readonly type: number;
  readonly metric: number;
  readonly hops: readonly NextHop[];
}

const word = (bytes: Uint8Array, at = 0): number =>
  new DataView(bytes.buffer, bytes.byteOffset).getUint32(at, true);

export function readLinks(netlink: Netlink): Link[] {
  return netlink.dump(GET_LINK, new Uint8Array(16), ({ body }) => {
    const attributes = parseAttributes(body.subarray(16));
    const [name, mtu] = [attributes.get(Ifla.name), attributes.get(Ifla.mtu)];
    const carrierChanges = attributes.get(Ifla.carrierChanges);
    return name && mtu && {
      index: word(body, 4),
      name: new TextDecoder().decode(name.subarray(0, -1)),
      mtu: word(mtu),
      isUp: (~word(body, 8) & (IFF_UP | IFF_LOWER_UP)) === 0,
      hasNeighbours: (word(body, 8) & IFF_NOARP) === 0,
      isBareIp: word(body) >>> 16 === ARPHRD_NONE,
      carrierChanges: carrierChanges ? word(carrierChanges) : 0,
    };
  });
}

export function readAddresses(netlink: Netlink): LinkAddress[] {
  return netlink.dump(GET_ADDRESS, new Uint8Array(8), ({ body }) => {
    const attributes = parseAttributes(body.subarray(8));
    // On a point-to-point link, `address` is the other end's.
    const [peer, flags] = [attributes.get(Ifa.address), attributes.get(Ifa.flags)];
    if (peer === undefined || (body[0] !== AF_INET && body[0] !== AF_INET6)) return undefined;
    return {
      device: word(body, 4),
      address: addressFromBytes(attributes.get(Ifa.local) ?? peer),
      subnet: prefixOf(addressFromBytes(peer), body[1]),
      flags: flags ? word(flags) : body[2],
    };
  });
}

/** The routes of every table. `isWanted` sees each prefix length first, which keeps a full BGP table cheap. */
export function readRoutes(
  netlink: Netlink,
  family: Family,
  isWanted = (_length: number) => true,
): KernelRoute[] {
  const request = new Uint8Array(12).fill(family === 4 ? AF_INET : AF_INET6, 0, 1);
  return netlink.dump(GET_ROUTE, request, (message) => {
    const { body } = message;
    return body[0] === request[0] && isWanted(body[1]) && !(word(body, 8) & RTM_F_CLONED)
      ? parseRoute(message)
      : undefined;
  });
}

/** The routes that one protocol made. On a socket that `filtersDumps`, the kernel sends no others. */
export function readRoutesOf(netlink: Netlink, family: Family, protocol: number): KernelRoute[] {
  const request = new Uint8Array(12).with(0, family === 4 ? AF_INET : AF_INET6).with(5, protocol);
  return netlink.dump(
    GET_ROUTE,
    request,
    (message) =>
      message.body[0] === request[0] && message.body[5] === protocol &&
        !(word(message.body, 8) & RTM_F_CLONED)
        ? parseRoute(message)
        : undefined,
  );
}

export function parseRoute({ body }: Message): KernelRoute {
  const attributes = parseAttributes(body.subarray(12));
  const number = (type: number): number | undefined => {
    const bytes = attributes.get(type);
    return bytes && word(bytes);
  };
  const hopOf = (device: number, of: Map<number, Uint8Array>): NextHop => {
    const gateway = of.get(Rta.gateway);
    return { device, gateway: gateway && addressFromBytes(gateway) };
  };
  const device = number(Rta.device);
  const hops = device === undefined ? [] : [hopOf(device, attributes)];
  // struct rtnexthop: a length, flags, a weight and a device, then attributes.
  for (
    let rest = attributes.get(Rta.multipath);
    rest && rest.length >= 8;
    rest = rest.subarray(word(rest) & 0xffff)
  ) {
    hops.push(hopOf(word(rest, 4), parseAttributes(rest.subarray(8, word(rest) & 0xffff))));
  }
  const destination = attributes.get(Rta.destination) ?? new Uint8Array(body[0] === AF_INET ? 4 : 16);
  return {
    prefix: prefixOf(addressFromBytes(destination), body[1]),
    table: number(Rta.table) ?? body[4],
    type: body[7],
    metric: number(Rta.metric) ?? 0,
    hops,
  };
}

/** The default routes of every table: the main table's first, and the preferred of those first. */
export function readDefaultRoutes(netlink: Netlink, family: Family): KernelRoute[] {
  const rank = ({ table }: KernelRoute): number => table === RT_TABLE_MAIN ? 0 : 1;
  return readRoutes(netlink, family, (length) => length === 0)
    .filter(({ type }) => type === RTN_UNICAST)
    .sort((a, b) => rank(a) - rank(b) || a.metric - b.metric);
}

/** The links that default routes leave by, the preferred one first. */
export function readUplinks(netlink: Netlink, family: Family): Link[] {
  const links = readLinks(netlink);
  const devices = new Set(
    readDefaultRoutes(netlink, family).flatMap(({ hops }) => hops.map(({ device }) => device)),
  );
  return [...devices].flatMap((device) => links.filter(({ index }) => index === device));
}
