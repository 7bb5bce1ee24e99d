// The kernel's table of tracked connections, through ctnetlink.
import { Buffer } from "node:buffer";
import { systemCode } from "../base/errors.ts";
import { type Endpoint, type Family, familyOf } from "../ip/endpoint.ts";
import { checked, libc, O_CLOEXEC, SystemError } from "./libc.ts";
import { attribute, parseAttributes, uint32 } from "./netlink.ts";
import { addressBytes, addressFromBytes, AF_INET, AF_INET6 } from "./rtnetlink.ts";

const [AF_NETLINK, SOCK_RAW, NETLINK_NETFILTER] = [16, 3, 12];
const [GET, DELETE] = [0x101, 0x102];
const [NLMSG_ERROR, NLMSG_DONE] = [2, 3];
const [ACKNOWLEDGED, DUMPED] = [0x005, 0x301];
/** A netlink header, and then netfilter's own. */
const HEADERS = 20;
const NESTED = 0x8000;
const Cta = { original: 1, reply: 2, mark: 8, zone: 18, filter: 25 } as const;
const Tuple = { addresses: 1, transport: 2 } as const;
const Transport = { protocol: 1, sourcePort: 2, destinationPort: 3 } as const;
const [BY_PROTOCOL, BY_DESTINATION_PORT] = [8, 32];

/** The two ends of the packets that go one way, as they arrive at this host. */
export interface Direction {
  readonly source: Endpoint;
  readonly destination: Endpoint;
}

export interface TrackedFlow {
  readonly protocol: number;
  readonly original: Direction;
  readonly reply: Direction;
  readonly mark: number;
  readonly zone: Uint8Array | undefined;
}

/** Narrows a listing to one destination port. Before Linux 5.8 it has no effect. */
export interface PortHint {
  readonly direction: "original" | "reply";
  readonly protocol: number;
  readonly port: number;
}

/** It knows only flows that have ports. Its methods throw a `SystemError`. */
export class Conntrack {
  readonly #socket = checked(libc().socket(AF_NETLINK, SOCK_RAW | O_CLOEXEC, NETLINK_NETFILTER));
  readonly #inbox = Buffer.alloc(65536);

  /** The flow that has these packets, in either of its directions. */
  find(protocol: number, packets: Direction): TrackedFlow | undefined {
    return this.#aboutOne(GET, protocol, packets, []).at(0);
  }

  /** The kernel walks its whole table for this, whatever the hint. */
  list(family: Family, hint?: PortHint): TrackedFlow[] {
    if (hint === undefined) return this.#ask(GET, DUMPED, family, []);
    const side = Cta[hint.direction];
    const transport = attribute(
      Tuple.transport | NESTED,
      attribute(Transport.protocol, Uint8Array.of(hint.protocol)),
      attribute(Transport.destinationPort, portBytes(hint.port)),
    );
    return this.#ask(GET, DUMPED, family, [
      attribute(side | NESTED, transport),
      attribute(Cta.filter | NESTED, attribute(side, uint32(BY_PROTOCOL | BY_DESTINATION_PORT))),
    ]);
  }

  /** Its next packet is then treated as the first of a new flow. */
  forget({ protocol, original, zone }: TrackedFlow): void {
    this.#aboutOne(DELETE, protocol, original, zone ? [attribute(Cta.zone, zone)] : []);
  }

  close(): void {
    libc().close(this.#socket);
  }

  #aboutOne(type: number, protocol: number, packets: Direction, more: Uint8Array[]): TrackedFlow[] {
    const { source, destination } = packets;
    const family = familyOf(source.address);
    const tuple = attribute(
      Cta.original | NESTED,
      attribute(
        Tuple.addresses | NESTED,
        attribute(sourceAttribute(family), addressBytes(source.address)),
        attribute(sourceAttribute(family) + 1, addressBytes(destination.address)),
      ),
      attribute(
        Tuple.transport | NESTED,
        attribute(Transport.protocol, Uint8Array.of(protocol)),
        attribute(Transport.sourcePort, portBytes(source.port)),
        attribute(Transport.destinationPort, portBytes(destination.port)),
      ),
    );
    try {
      return this.#ask(type, ACKNOWLEDGED, family, [tuple, ...more]);
    } catch (error) {
      if (systemCode(error) === "ENOENT") return [];
      throw error;
    }
  }

  #ask(type: number, flags: number, family: Family, attributes: readonly Uint8Array[]): TrackedFlow[] {
    const body = Buffer.concat(attributes);
    const headers = uint32(
      HEADERS + body.length,
      flags << 16 | type,
      0,
      0,
      family === 4 ? AF_INET : AF_INET6,
    );
    checked(libc().send(this.#socket, Buffer.concat([headers, body]), HEADERS + body.length, 0));
    const inbox = this.#inbox;
    const flows: TrackedFlow[] = [];
    while (true) {
      const length = checked(libc().recv(this.#socket, inbox, inbox.length, 0));
      for (let at = 0; at < length; at += (inbox.readUint32LE(at) + 3) & ~3) {
        if ([NLMSG_ERROR, NLMSG_DONE].includes(inbox.readUint16LE(at + 4))) {
          const errno = -inbox.readInt32LE(at + 16);
          if (errno !== 0) throw new SystemError(errno);
          return flows;
        }
        const flow = parseFlow(inbox.subarray(at + HEADERS, at + inbox.readUint32LE(at)), family);
        if (flow) flows.push(flow);
      }
    }
  }
}

const sourceAttribute = (family: Family): number => family === 4 ? 1 : 3;
const portBytes = (port: number): Uint8Array => Uint8Array.of(port >> 8, port);
const bigEndian = (bytes: Uint8Array | undefined): number =>
  bytes?.reduce((value, byte) => value * 256 + byte, 0) ?? 0;
const inside = (attributes: Map<number, Uint8Array>, type: number): Map<number, Uint8Array> =>
  parseAttributes(attributes.get(type) ?? new Uint8Array());

function parseFlow(bytes: Uint8Array, family: Family): TrackedFlow | undefined {
  const attributes = parseAttributes(bytes);
  const [original, reply] = [Cta.original, Cta.reply].map((side) => {
    const tuple = inside(attributes, side);
    const [addresses, transport] = [inside(tuple, Tuple.addresses), inside(tuple, Tuple.transport)];
    const [source, destination] = [0, 1].map((end) => {
      const address = addresses.get(sourceAttribute(family) + end);
      const port = transport.get(Transport.sourcePort + end);
      return address && port && { address: addressFromBytes(address), port: bigEndian(port) };
    });
    return source && destination &&
      { source, destination, protocol: bigEndian(transport.get(Transport.protocol)) };
  });
  const zone = attributes.get(Cta.zone);
  return original && reply && {
    protocol: original.protocol,
    original,
    reply,
    mark: bigEndian(attributes.get(Cta.mark)),
    zone: zone && Uint8Array.from(zone),
  };
}
