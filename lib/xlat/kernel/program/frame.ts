// What the pieces of a program share: a stack frame, one register, and a way out.
//
// r6 holds the packet's context throughout. Every other register is a piece's own, and keeps nothing for the next.
// A field is a 32-bit number in host order, as in `Header`, and an IPv6 address is four of them.
import type { Ipv6 } from "../../../ip/address.ts";
import { type Code, label, load, type Operand, type Register, store } from "../../../os/bpf/instructions.ts";

export const CONTEXT: Register = "r6";

/** Leaves the packet to userspace. Any piece may jump here until the packet is first changed. */
export const PASS = label("pass to userspace");

/** An offset from r10. */
export type Field = number;

let top = 0;
const reserve = (bytes: number): Field => top -= bytes;

/** One end of the packet. Parsing fills in its own family and the port; a mapping, the rest. */
export interface End {
  readonly ipv6: Field;
  readonly ipv4: Field;
  /** A mapping overwrites it to change the port. */
  readonly port: Field;
}

const reserveEnd = (): End => ({ ipv6: reserve(16), ipv4: reserve(4), port: reserve(4) });

export const SOURCE = reserveEnd();
export const DESTINATION = reserveEnd();

/** The IP headers as on the wire, a tunnel's outer one first, and the start of the transport header. */
export const ARRIVED = reserve(72);
export const LEAVING = reserve(72);
export const TRANSPORT = reserve(24);

/** 64 bytes, aligned to 8, for a piece's keys and notes. They keep nothing for the next piece. */
export const SCRATCH = reserve(64);
/** An address that a mapping has worked out, to compare with the packet's. */
export const EXPECTED = reserve(16);

/** TCP or UDP. */
export const PROTOCOL = reserve(4);
export const TRAFFIC_CLASS = reserve(4);
export const HOP_LIMIT = reserve(4);
/** IPv4's. The flags are DF or nothing. */
export const IDENTIFICATION = reserve(4);
export const FLAGS = reserve(4);
/** What follows the IP headers: in this packet, and in the largest that it becomes on the wire. */
export const PAYLOAD_LENGTH = reserve(4);
export const WIRE_PAYLOAD_LENGTH = reserve(4);
/** How many packets it is on the wire, and their bytes as received. */
export const SEGMENTS = reserve(4);
export const WIRE_BYTES = reserve(4);
/** The addresses' part of the pseudo-header sum, as the packet came. */
export const ADDRESS_SUM = reserve(4);
/** Where in the packet the headers that have been read end. */
export const CURSOR = reserve(4);
/** The bytes of a tunnel's outer headers. */
export const OUTER_LENGTH = reserve(4);

export const read = (target: Register, field: Field): Code => load(4, target, "r10", field);
export const write = (field: Field, value: Operand): Code => store(4, "r10", field, value);

/** The offsets of an IPv6 address's words. */
export const WORDS = [0, 4, 8, 12] as const;

/**
 * The established flows of a NAT64, or of a CE with NAPT. Each piece jumps to `PASS` unless it finds the flow.
 * It sees only TCP without SYN, FIN and RST, and UDP, after the mode's stateless checks (prefix, allowed sources,
 * hairpins, spoofing, size). Both may read `PROTOCOL` and the ports. Each is called at most once for a program.
 */
export interface FlowPieces {
  /**
   * From the inside host (`SOURCE.ipv6` at a NAT64, `SOURCE.ipv4` at a CE) to `DESTINATION.ipv4`. It writes the
   * outside address and port to `SOURCE.ipv4` and `SOURCE.port`.
   */
  outbound(): Code;
  /**
   * From `SOURCE.ipv4` to the outside address `DESTINATION.ipv4`. It writes the inside host to `DESTINATION.port`,
   * and to `DESTINATION.ipv6` at a NAT64 or `DESTINATION.ipv4` at a CE.
   */
  inbound(): Code;
}

/** The address mapping of one mode: its `Mapper`, for ordinary packets. Whatever is in doubt goes to `PASS`. */
export interface Mapping {
  readonly sharesOwnAddresses?: boolean;
  /** IPv4 is wrapped instead of translated. `toIpv6` gives the outer destination, and `toIpv4` checks the source. */
  readonly tunnel?: {
    readonly address: Ipv6;
    readonly encapsulationLimit: number | undefined;
    /** The inner addresses and ports may change. */
    readonly translatesPorts: boolean;
  };
  readonly toIpv6: Code;
  readonly toIpv4: Code;
}
