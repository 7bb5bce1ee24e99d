import { formatIpv4, formatIpv6Words } from "./address.ts";
import { type Endpoint, Header } from "./header.ts";
import { icmpType } from "./icmp.ts";
import { segmentCount } from "./offload.ts";
import type { Packet } from "./packet.ts";
import { DCCP, hasPorts, ICMP, ICMPV6, IGMP, IPV4_IN_IP, SCTP, TCP, UDP, UDP_LITE } from "./protocol.ts";
import { readHeader } from "./read_header.ts";

const PROTOCOL_NAMES: Readonly<Record<number, string>> = {
  [ICMP]: "ICMP",
  [IGMP]: "IGMP",
  [IPV4_IN_IP]: "IPv4",
  [TCP]: "TCP",
  [UDP]: "UDP",
  [DCCP]: "DCCP",
  [ICMPV6]: "ICMPv6",
  [SCTP]: "SCTP",
  [UDP_LITE]: "UDP-Lite",
};

const ICMP_NAMES: Readonly<Record<number, Readonly<Record<number, string>>>> = {
  4: { 0: "echo reply", 3: "unreachable", 8: "echo request", 11: "time exceeded", 12: "parameter problem" },
  6: {
    1: "unreachable",
    2: "packet too big",
    3: "time exceeded",
    4: "parameter problem",
    128: "echo request",
    129: "echo reply",
  },
};

/** Protocol, addresses and ports, as in `UDP 192.0.2.1:53 > 198.51.100.2:4000`. */
export function describeFlow(header: Header): string {
  const name = PROTOCOL_NAMES[header.protocol] ?? `protocol ${header.protocol}`;
  return `${name} ${describeEndpoint(header, header.source)} > ${
    describeEndpoint(header, header.destination)
  }`;
}

function describeEndpoint(header: Header, { ipv4, ipv6, port }: Endpoint): string {
  const address = header.version === 4 ? formatIpv4(ipv4) : formatIpv6Words(ipv6);
  if (port < 0 || !hasPorts(header.protocol)) return address;
  return header.version === 4 ? `${address}:${port}` : `[${address}]:${port}`;
}

/** One line on a packet. It holds only numbers and fixed words, never text from the packet. */
export function describePacket(packet: Packet): string {
  const { view, start, end } = packet;
  const header = new Header();
  if (!readHeader(view, start, end, header)) return `${end - start} bytes with no valid IP header`;
  const parts = [describeFlow(header)];
  const type = icmpType(view, header);
  if (type >= 0 && header.payloadStart + 2 <= header.end) {
    parts.push(
      `${ICMP_NAMES[header.version][type] ?? "type"} (${type}/${view.getUint8(header.payloadStart + 1)})`,
    );
  }
  if (header.isFragment) {
    parts.push(`${header.moreFragments ? "" : "last "}fragment at ${header.fragmentOffset}`);
  }
  if (header.dontFragment) parts.push("DF");
  parts.push(`${header.end - start} bytes`);
  if (packet.segmentSize > 0) parts.push(`in ${segmentCount(packet)} segments`);
  const isTunnel = header.version === 6 && header.protocol === IPV4_IN_IP && header.fragmentOffset === 0;
  if (isTunnel && readHeader(view, header.payloadStart, header.end, header)) {
    parts.push(`of ${describeFlow(header)}`);
  }
  return parts.join(" ");
}
