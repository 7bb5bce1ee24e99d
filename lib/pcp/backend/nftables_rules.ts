// The table behind `NftablesBackend`. The rules are fixed, and a forward is a few elements of hash sets.
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { type Endpoint, type Family, familyOf, formatAddress } from "../../ip/endpoint.ts";
import { ipv4Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { nftString } from "../../os/nftables.ts";
import type { Forward } from "./backend.ts";

/** The bit of the connection mark by which the host's own firewall knows the flows to accept. */
export const MAPPED_MARK = 0x10000000;

export interface GatewayLinks {
  readonly internal: readonly string[];
  readonly external: string;
  /** The external link's IPv4 address, if it has one now. */
  readonly address: Ipv4 | undefined;
}

export interface Element {
  readonly set: string;
  readonly key: string;
  readonly value?: string;
}

const MARK = `ct mark set ct mark | ${MAPPED_MARK}`;
const IS_MARKED = `ct mark & ${MAPPED_MARK} != 0`;
const HAS_PORTS = "meta l4proto { tcp, udp }";

const headerOf = (family: Family): string => family === 4 ? "ip" : "ip6";
/** The internal end of a packet that is on its way in. */
const target = (family: Family): string => `meta l4proto . ${headerOf(family)} daddr . th dport`;

export function tableBody({ internal, external, address }: GatewayLinks): string {
  const [inside, outside] = [`{ ${internal.map(nftString).join(", ")} }`, nftString(external)];
  const end = "ipv4_addr . inet_service";
  const own = address === undefined ? undefined : formatIpv4(address);
  const source = "meta l4proto . ip saddr . th sport";
  const translation = own === undefined ? "" : `
    chain inbound {
      type nat hook prerouting priority dstnat + 5;
      ip daddr != ${own} return
      ${HAS_PORTS} meta l4proto . th dport . ip saddr . th sport @peer_ports ${MARK}
      ${HAS_PORTS} dnat ip to meta l4proto . th dport . ip saddr . th sport map @peers_in
      ${HAS_PORTS} meta l4proto . th dport @ports ${MARK} dnat ip to meta l4proto . th dport map @forwards_in
    }
    chain translate_source {
      ${HAS_PORTS} snat ip to ${source} . ip daddr . th dport map @peers_out
      ${HAS_PORTS} ${source} @open4 ${MARK} snat ip to ${source} map @forwards_out
    }
    chain outbound {
      type nat hook postrouting priority srcnat - 20;
      meta nfproto ipv4 oifname ${outside} goto translate_source
      iifname ${inside} ${IS_MARKED} ct original ip daddr ${own} goto hairpin
    }
    chain hairpin {
      jump translate_source
      snat ip to ${own}
    }`;
  return `
    set ports { type inet_proto . inet_service; }
    set peer_ports { type inet_proto . inet_service . ${end}; }
    map forwards_in { type inet_proto . inet_service : ${end}; }
    map forwards_out { type inet_proto . ${end} : ${end}; }
    map peers_in { type inet_proto . inet_service . ${end} : ${end}; }
    map peers_out { type inet_proto . ${end} . ${end} : ${end}; }
    ${familySets(4)}
    ${familySets(6)}
    ${translation}
    chain admit {
      type filter hook forward priority filter - 20;
      ct direction reply accept
      iifname ${outside} ${target(6)} . ip6 saddr . th sport @peers6 ${MARK} accept
      iifname ${outside} ${target(6)} @open6 ${MARK}
      ct mark & ${MAPPED_MARK} == 0 accept
      ${target(4)} . ip saddr . th sport @peers4 accept
      ${target(4)} @filtered4 goto filter4
      ${target(6)} @filtered6 goto filter6
    }`;
}

const internalType = (family: Family): string => `inet_proto . ipv${family}_addr . inet_service`;
const flowType = (family: Family): string => `${internalType(family)} . ipv${family}_addr . inet_service`;

function familySets(family: Family): string {
  return `
    set open${family} { type ${internalType(family)}; }
    set filtered${family} { type ${internalType(family)}; }
    set peers${family} { type ${flowType(family)}; }
    chain filter${family} { drop; }`;
}

/** Each prefix length has a set, because the kernel would copy a whole set of intervals for every change. */
export const filterSet = ({ family, length }: Prefix): string => `remotes${family}_${length}`;

/** The commands that make the `filterSet` of a prefix, and its rules. */
export function filterCommands(table: string, prefix: Prefix): string[] {
  const { family, length } = prefix;
  const mask = family === 4 ? ipv4Prefix(-1, length) : ipv6Prefix((1n << 128n) - 1n, length);
  const key = `${target(family)} . ${headerOf(family)} saddr & ${formatAddress(mask.address)}`;
  return [
    `add set ${table} ${filterSet(prefix)} { type ${flowType(family)}; }`,
    ...["th sport", "th sport & 0"].map((port) =>
      `insert rule ${table} filter${family} ${key} . ${port} @${filterSet(prefix)} accept`
    ),
  ];
}

const spell = ({ address, port }: Endpoint): string => `${formatAddress(address)} . ${port}`;

/** For a forward of one port. `own` is the address on the external link. */
export function translationElements({ protocol, internal, external, remote }: Forward, own: Ipv4): Element[] {
  const family = familyOf(internal.address);
  const far = remote ? ` . ${spell(remote)}` : "";
  const [inside, outside] = [
    `${protocol} . ${spell(internal)}${far}`,
    `${protocol} . ${external.port}${far}`,
  ];
  const admission = { set: `${remote ? "peers" : "open"}${family}`, key: inside };
  if (family === 6) return [admission];
  const maps = remote ? "peers" : "forwards";
  return [
    admission,
    { set: remote ? "peer_ports" : "ports", key: outside },
    { set: `${maps}_in`, key: outside, value: spell(internal) },
    { set: `${maps}_out`, key: inside, value: spell({ address: own, port: external.port }) },
  ];
}

/** For a forward of one port. */
export function filterElements({ protocol, internal, filters }: Forward): Element[] {
  if (filters.length === 0) return [];
  const [family, key] = [familyOf(internal.address), `${protocol} . ${spell(internal)}`];
  return [
    { set: `filtered${family}`, key },
    ...filters.map(({ prefix, port }) => ({
      set: filterSet(prefix),
      key: `${key} . ${spell({ address: prefix.address, port })}`,
    })),
  ];
}
