// What the service asks of the machine it runs on.
import { lookup } from "node:dns/promises";
import { readFileSync } from "node:fs";
import { type Ipv4, parseIpv4 } from "../ip/address.ts";
import { withNetlink } from "../os/netlink.ts";
import { type LinkAddress, readAddresses, readLinks } from "../os/network_state.ts";
import type { Uplink } from "./actions.ts";

export interface NamedLink {
  readonly name: string;
  readonly addresses: readonly LinkAddress[];
}

export function readNamedLinks(): NamedLink[] {
  return withNetlink((netlink) => {
    const all = readAddresses(netlink);
    return readLinks(netlink).map(({ name, index }) => ({
      name,
      addresses: all.filter(({ device }) => device === index),
    }));
  });
}

export function firstIpv4(links: readonly NamedLink[], name: string | undefined): LinkAddress | undefined {
  return links.find((link) => link.name === name)?.addresses.find(({ subnet }) => subnet.family === 4);
}

export function readUplink(name: string | undefined): Uplink {
  const read = (file: string): number => {
    try {
      return name === undefined
        ? 0
        : Math.max(0, Number(readFileSync(`/sys/class/net/${name}/${file}`, "utf8")));
    } catch {
      // Links such as PPP have no speed.
      return 0;
    }
  };
  return {
    bitsPerSecond: read("speed") * 1e6,
    bytesSent: read("statistics/tx_bytes"),
    bytesReceived: read("statistics/rx_bytes"),
    packetsSent: read("statistics/tx_packets"),
    packetsReceived: read("statistics/rx_packets"),
  };
}

export async function resolveIpv4(name: string): Promise<Ipv4[]> {
  const found = await lookup(name, { family: 4, all: true }).catch(() => []);
  return found.map(({ address }) => parseIpv4(address));
}
