// Seeded packets for the differential test. A flow is the fields of `ipv4` or `ipv6`, and in a tunnel an `outer`.
import { formatIpv4, formatIpv6 } from "../../lib/ip/address.ts";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { reverse } from "../softwire/fixture.ts";
import {
  checksum,
  concat,
  dccp,
  echo,
  filler,
  ipv4,
  ipv6,
  pseudoHeader,
  raw,
  tcp,
  u16,
  udp,
  word,
} from "../support/packets.ts";

export function seeded(state) {
  const below = (limit) => {
    state = Math.imul(state, 1664525) + 1013904223 >>> 0;
    return Math.floor(state / 2 ** 32 * limit);
  };
  const pick = (choices) => choices[below(choices.length)];
  const addressIn = (prefixes) => {
    const { family, address, length } = parsePrefix(pick(prefixes));
    if (family === 4) return formatIpv4(address + below(2 ** (32 - length)));
    const bits = [0, 1, 2, 3].reduce((bits) => bits << 32n | BigInt(below(2 ** 32)), 0n);
    return formatIpv6(address | bits >> BigInt(length));
  };
  return { below, pick, addressIn };
}

const isIpv6 = ({ from }) => from.includes(":");

export function build(flow, upper = flow.transport()) {
  const packet = (isIpv6(flow) ? ipv6 : ipv4)(flow, upper);
  return flow.outer ? ipv6(flow.outer, raw(4, packet)) : packet;
}

/** Where the header that carries the transport starts. */
export const innerStart = (packet) => packet[0] >> 4 === 4 ? 0 : { 4: 40, 60: 48 }[packet[6]] ?? 0;

function addressesOf(header) {
  const text = (at) => header.subarray(at, at + 16).toHex().match(/..../g).join(":");
  return header[0] >> 4 === 6
    ? { from: text(8), to: text(24) }
    : { from: header.subarray(12, 16).join("."), to: header.subarray(16, 20).join(".") };
}

/** The flow that answers a packet. */
export function answerTo(packet, transport) {
  const start = innerStart(packet);
  const at = start + (packet[start] >> 4 === 6 ? 40 : 20);
  const flow = {
    ...addressesOf(packet.subarray(start)),
    fromPort: word(packet, at),
    toPort: word(packet, at + 2),
  };
  return { ...reverse(flow), transport, outer: start > 0 && reverse(addressesOf(packet)) };
}

const LIMIT = [60, 0, 4, 1, 4, 1, 1, 0];
/** The transport lengths at which an MTU or the DF rule changes, in any of the modes. */
const EDGES = [1080, 1212, 1220, 1232, 1240, 1260, 1332, 1360, 1432, 1440, 1460, 1480];

/** Well-formed TCP in mid-connection, or UDP. */
export function ordinary(flow, { below, pick }) {
  const length = pick([20 + below(60), 20 + below(60), pick(EDGES) + below(2)]);
  const data = filler(length - (flow.transport === tcp ? 20 : 8));
  const fields = {
    ttl: pick([2, 64, 255]),
    tos: below(256),
    id: below(65536),
    df: pick([true, false]),
    flow: below(2 ** 20),
  };
  const outer = flow.outer &&
    { ...flow.outer, tos: below(256), ttl: pick([1, 64]), extensions: pick([[], [LIMIT]]) };
  const upper = flow.transport === tcp
    ? tcp(data, { sequence: below(2 ** 32), flags: pick([0x10, 0x18, 0xd0]) })
    : udp(data);
  return build({ ...flow, ...fields, outer }, upper);
}

/** Packets of the flow whose checksums come out as special values, before or after their translation. */
export function awkwardChecksums(flow, translated) {
  const at = flow.transport === tcp ? 16 : 6;
  const { protocol, bytes } = flow.transport(u16(0))(flow);
  const withData = (value) => build(flow, flow.transport(u16(value)));
  const pseudoHeaderSum = checksum(pseudoHeader(flow, protocol, bytes.length)) ^ 0xffff;
  const leaving = translated(withData(0));
  return [
    withData(word(bytes, at)),
    withData(word(leaving, leaving.length - bytes.length + at)),
    withData(checksum(concat(u16(word(bytes, at)), u16(pseudoHeaderSum ^ 0xffff))) ^ 0xffff),
  ];
}

/** By name, the packets of a flow that only userspace may handle. */
export function exceptional(flow) {
  const packet = build(flow);
  const changed = (fields) => build({ ...flow, ...fields });
  const flagged = Object.entries({ FIN: 0x11, SYN: 0x12, RST: 0x14 });
  return {
    "an expiring TTL": changed({ ttl: 1 }),
    "ICMP": build(flow, echo()),
    "DCCP": build(flow, dccp()),
    "a zero checksum": build(flow, udp(filler(8), 0)),
    "a packet over the MTU": build({ ...flow, df: true }, flow.transport(filler(1500))),
    "a packet cut short": packet.subarray(0, -1),
    "a packet with padding": concat(packet, [0]),
    "a first fragment": changed({ more: true, fragment: { more: true } }),
    "a last fragment": changed({ offset: 64, fragment: { offset: 64 } }),
    "options": changed({ options: [1, 1, 1, 0], extensions: [LIMIT] }),
    ...flow.outer && {
      "an unknown option": changed({ outer: { ...flow.outer, extensions: [[60, 0, 4, 1, 4, 0x5e, 1, 0]] } }),
    },
    "a multicast source": changed({ from: isIpv6(flow) ? "ff02::1" : "224.0.0.1" }),
    "a loopback destination": changed({ to: isIpv6(flow) ? "::1" : "127.0.0.1" }),
    ...Object.fromEntries(flagged.map(([name, flags]) => [name, build(flow, tcp(filler(8), { flags }))])),
  };
}

/** Changes a bit or a byte of the headers, and mostly repairs the IPv4 checksum. */
export function mutate(packet, { below, pick }) {
  const copy = packet.slice();
  const start = innerStart(packet);
  const at = below(packet.length - 8);
  copy[at] = pick([copy[at] ^ 1 << below(8), copy[at] ^ 1 << below(8), pick([0, 127, 255, below(256)])]);
  if (copy[start] >> 4 === 4 && below(8) > 0) {
    copy.set(u16(checksum(copy.fill(0, start + 10, start + 12).subarray(start, start + 20))), start + 10);
  }
  return copy;
}
