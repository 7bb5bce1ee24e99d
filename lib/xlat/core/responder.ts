import { ipv6ToWords } from "../../ip/address.ts";
import { Header, sameIpv6 } from "../../ip/header.ts";
import {
  hasValidIcmpChecksum,
  Icmp4,
  Icmp6,
  ICMP_HEADER,
  icmpKind,
  icmpProtocol,
  icmpType,
  isEchoRequest,
  isIcmpError,
  largestError,
  writeIcmpChecksum,
} from "../../ip/icmp.ts";
import { completeChecksum } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import { hasPorts } from "../../ip/protocol.ts";
import { findUnknownOption } from "../../ip/read_header.ts";
import { writtenLength } from "../../ip/write_header.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Count, type Outcome } from "../counters.ts";
import type { Context } from "./context.ts";
import {
  NONE,
  V4_FRAGMENTATION_NEEDED,
  V4_PORT_UNREACHABLE,
  V6_BAD_FIELD,
  V6_PORT_UNREACHABLE,
  V6_PROHIBITED,
  V6_TOO_BIG,
} from "./icmp_tables.ts";
import { takeIdentifications } from "./identification.ts";

const HOP_LIMIT = 64;

type ErrorKinds = readonly [ipv4: number, ipv6: number];

/** RFC 7915 sections 4.4 and 5.4: the error for a discard that has no more specific one. */
const PROHIBITED: ErrorKinds = [icmpKind(Icmp4.unreachable, 13), V6_PROHIBITED];

/** RFC 5508 REQ-8, and RFC 6146 section 3.5.1.1. */
const NO_RESOURCES: ErrorKinds = [PROHIBITED[0], icmpKind(Icmp6.unreachable, 3)];

/** The drops that the sender is told of. The rest are silent. */
const ERRORS: ReadonlyMap<Outcome, ErrorKinds> = new Map([
  [Count.dropHopLimit, [icmpKind(Icmp4.timeExceeded, 0), icmpKind(Icmp6.timeExceeded, 0)]],
  [Count.dropSourceRoute, [icmpKind(Icmp4.unreachable, 5), V6_BAD_FIELD]],
  [Count.dropUnknownOption, [NONE, icmpKind(Icmp6.parameterProblem, 2)]],
  [Count.dropTooBig, [V4_FRAGMENTATION_NEEDED, V6_TOO_BIG]],
  [Count.dropForTranslator, [V4_PORT_UNREACHABLE, V6_PORT_UNREACHABLE]],
  [Count.dropUnmappedSource, PROHIBITED],
  [Count.dropUnmappedDestination, PROHIBITED],
  [Count.dropNonGlobalAddress, PROHIBITED],
  [Count.dropHeaderAfterFragment, PROHIBITED],
  [Count.dropUdpZeroChecksum, PROHIBITED],
  [Count.dropUdpZeroChecksumFragment, PROHIBITED],
  // RFC 6146 sections 3.4 and 3.5.2.2.
  [Count.dropUnsupportedProtocol, [icmpKind(Icmp4.unreachable, 2), V6_PORT_UNREACHABLE]],
  [Count.dropSynUnanswered, [V4_PORT_UNREACHABLE, V6_PORT_UNREACHABLE]],
  // RFC 7599 section 8.3, then draft-ietf-softwire-map-t-04 section 7.2.
  // Inside a tunnel these are silent (RFC 7597 section 8.1).
  [Count.dropSpoofedSource, [NONE, icmpKind(Icmp6.unreachable, 5)]],
  [Count.dropForeignDestination, [NONE, icmpKind(Icmp6.unreachable, 3)]],
  [Count.dropPoolExhausted, NO_RESOURCES],
  [Count.dropHostLimit, NO_RESOURCES],
  [Count.dropSessionLimit, NO_RESOURCES],
]);

/** Whether the sender of a packet with this outcome is told of it. */
export function isReported(outcome: Outcome): boolean {
  return ERRORS.has(outcome);
}

/** The translator as a host: it answers ping, and tells senders why their packets were dropped. */
export class Responder {
  readonly #context: Context;
  readonly #reply = new Header();
  readonly #tooBigLimit: RateLimit;
  readonly #errorLimit: RateLimit;

  constructor(context: Context) {
    const { config, shared } = context;
    this.#context = context;
    this.#tooBigLimit = new RateLimit(config.icmpRate, shared.tooBigLimit);
    this.#errorLimit = new RateLimit(config.icmpRate, shared.errorLimit);
    this.#reply.source.ipv4 = config.ipv4Address | 0;
    ipv6ToWords(config.ipv6Address, this.#reply.source.ipv6);
  }

  isRecipient({ view }: Packet): boolean {
    const { header, mapper } = this.#context;
    const { version, destination } = header;
    const own = this.#reply.source;
    const isOwn = version === 4 ? destination.ipv4 === own.ipv4 : sameIpv6(destination.ipv6, own.ipv6);
    if (!isOwn || mapper.sharesOwnAddresses !== true) return isOwn;
    return isEchoRequest(view, header) && mapper.carriesPing?.(header) !== true;
  }

  /** Handles a packet addressed to the translator. */
  receive(packet: Packet): Outcome {
    const { header } = this.#context;
    const { view } = packet;
    const isIpv4 = header.version === 4;
    // RFC 8200 section 4.4: the translator is only a stop on this packet's way.
    if (header.pendingRoute !== 0) return Count.dropSourceRoute;
    if (findUnknownOption(packet.bytes, header) !== 0) return Count.dropUnknownOption;
    if (header.protocol === icmpProtocol(header.version) && header.isFragment) return Count.dropIcmpFragment;
    if (!isEchoRequest(view, header)) return Count.dropForTranslator;
    if (header.payloadLength < ICMP_HEADER) return Count.dropTruncated;
    if (!hasValidIcmpChecksum(view, header)) return Count.dropBadChecksum;
    view.setUint16(header.payloadStart, icmpKind(isIpv4 ? Icmp4.echoReply : Icmp6.echoReply, 0));
    this.#send(packet, header.payloadStart, header.end, header.trafficClass);
    return Count.echoReplies;
  }

  /** Sends the error, if any, that this drop calls for. `packet` is as it came. */
  reportDrop(packet: Packet, outcome: Outcome): void {
    const { header, counts } = this.#context;
    const { version, start } = header;
    const kind = ERRORS.get(outcome)?.[version === 4 ? 0 : 1] ?? NONE;
    if (kind === NONE || (outcome === Count.dropForTranslator && !hasPorts(header.protocol))) return;
    // RFC 1812 section 4.3.2.7, RFC 4443 section 2.4: no error about an error, a redirect or a later IPv4 fragment.
    if (isIcmpError(packet.view, header)) return;
    if (version === 4 ? header.fragmentOffset !== 0 : icmpType(packet.view, header) === Icmp6.redirect) {
      return;
    }
    const option = outcome === Count.dropUnknownOption ? findUnknownOption(packet.bytes, header) : 0;
    // RFC 8200 section 4.2: the first bit of an option's type asks for the error.
    if (option !== 0 && packet.bytes[start + option] < 0x80) return;
    const isTooBig = outcome === Count.dropTooBig;
    if (!(isTooBig ? this.#tooBigLimit : this.#errorLimit).allows(packet.time)) {
      counts[Count.icmpErrorsSuppressed]++;
      return;
    }

    completeChecksum(packet);
    const pointer = version === 6 && outcome === Count.dropSourceRoute ? header.pendingRoute : option;
    const message = start - ICMP_HEADER;
    packet.view.setUint16(message, kind);
    packet.view.setInt32(message + 4, isTooBig ? this.#context.reportedMtu : pointer);
    this.#reply.hasFragmentFields = false;
    const room = largestError(version) - writtenLength(version, this.#reply);
    this.#send(packet, message, Math.min(header.end, message + room), 0);
    counts[Count.icmpErrorsSent]++;
  }

  /** Sends the ICMP message between `start` and `end` to the source of the packet in hand. */
  #send(packet: Packet, start: number, end: number, trafficClass: number): void {
    const { header: { version, source }, config, shared } = this.#context;
    const reply = this.#reply;
    reply.destination.ipv4 = source.ipv4;
    reply.destination.ipv6.set(source.ipv6);
    reply.protocol = icmpProtocol(version);
    reply.trafficClass = trafficClass;
    reply.hopLimit = HOP_LIMIT;
    reply.payloadStart = start;
    reply.payloadLength = end - start;
    reply.end = end;
    reply.fragmentOffset = 0;
    reply.hasFragmentFields = reply.moreFragments = false;
    reply.identification = takeIdentifications(shared.identifications, reply, 1);
    writeIcmpChecksum(packet.view, version, reply);
    packet.clearOffloads();
    this.#context.send(packet, version, reply, version === 4 ? config.ipv4Mtu : config.ipv6Mtu);
  }
}
