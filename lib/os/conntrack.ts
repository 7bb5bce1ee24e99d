// The kernel's table of tracked connections, through ctnetlink.
import { systemCode } from "../base/errors.ts";
import { type Endpoint, type Family, familyOf } from "../ip/endpoint.ts";
import { attribute, Netlink, NLM_F_ACK, NLM_F_DUMP, parseAttributes, uint32 } from "./netlink.ts";
import { addressBytes, addressFromBytes } from "./rtnetlink.ts";
import { AF_INET, AF_INET6 } from "./socket_constants.ts";

const NETLINK_NETFILTER = 12;
const [GET, DELETE] = [0x101, 0x102];
const NETFILTER_HEADER = 4;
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
  readonly #netlink = new Netlink({ protocol: NETLINK_NETFILTER });

  /** The flow that has these packets, in either of its directions. */
  find(protocol: number, packets: Direction): TrackedFlow | undefined {
    return this.#aboutOne(GET, protocol, packets, []).at(0);
  }

  /** The kernel walks its whole table for this, whatever the hint. */
  list(family: Family, hint?: PortHint): TrackedFlow[] {
    if (hint === undefined) return this.#ask(GET, NLM_F_DUMP, family, []);
    const side = Cta[hint.direction];
    const transport = attribute(
      Tuple.transport | NESTED,
      attribute(Transport.protocol, Uint8Array.of(hint.protocol)),
      attribute(Transport.destinationPort, portBytes(hint.port)),
    );
    return this.#ask(GET, NLM_F_DUMP, family, [
      attribute(side | NESTED, transport),
      attribute(Cta.filter | NESTED, attribute(side, uint32(BY_PROTOCOL | BY_DESTINATION_PORT))),
    ]);
  }

  /** Its next packet is then treated as the first of a new flow. */
  forget({ protocol, original, zone }: TrackedFlow): void {
    this.#aboutOne(DELETE, protocol, original, zone ? [attribute(Cta.zone, zone)] : []);
  }

  close(): void {
    this.#netlink.close();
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
      return this.#ask(type, NLM_F_ACK, family, [tuple, ...more]);
    } catch (error) {
      if (systemCode(error) === "ENOENT") return [];
      throw error;
    }
  }

  #ask(type: number, flags: number, family: Family, attributes: readonly Uint8Array[]): TrackedFlow[] {
    const parts = [uint32(family === 4 ? AF_INET : AF_INET6), ...attributes];
    return this.#netlink.query(
      { type, flags, parts },
      ({ body }) => parseFlow(body.subarray(NETFILTER_HEADER), family),
    );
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
