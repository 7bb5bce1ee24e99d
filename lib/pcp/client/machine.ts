// A client of one server, without I/O: call `poll` at `deadline`, and after every other call.
import type { Ipv4 } from "../../ip/address.ts";
import type { Address } from "../../ip/endpoint.ts";
import { PCP_VERSION } from "../wire/constants.ts";
import { encodeRequest, type MapResponse, parseResponse, type PeerResponse } from "../wire/message.ts";
import { encodeNatPmpRequest, isNatPmp, type NatPmpResponse, parseNatPmpResponse } from "../wire/nat_pmp.ts";
import { findOption } from "../wire/options.ts";
import { errorLifetime, RESULT } from "../wire/results.ts";
import { EpochWatch } from "./epoch.ts";
import { Lease, nextWait } from "./lease.ts";
import {
  deletionOf,
  type Dialect,
  keyOf,
  keyOfResponse,
  type MappingEvent,
  type MappingSpec,
  natPmpRequestFor,
  pcpRequestFor,
} from "./mapping.ts";

export interface ServerInfo {
  readonly dialect: Dialect;
  readonly result: number;
  readonly epoch: number;
  /** Only NAT-PMP tells it without a mapping. */
  readonly externalAddress?: Ipv4;
  /** As in `Refused`. */
  readonly reason?: string;
}

export interface MachineOptions {
  readonly clientAddress: Address;
  /** Speak only this. By default it is PCP, and NAT-PMP if the server has nothing else. */
  readonly dialect?: Dialect;
  readonly random?: () => number;
  readonly onStateLoss?: () => void;
}

/** Requests leave in bursts, so that renewing everything at once does not overflow the server's socket. */
const [BURST, BURST_GAP_MS] = [32, 10];
/** RFC 6887 section 14.1.3: all clients hear an announcement together, so each waits a random time. */
const MOST_RECOVERY_DELAY_MS = 5000;
/** How long PCP may still answer, once NAT-PMP has. */
const PCP_GRACE_MS = 500;

export class ClientMachine {
  readonly #options: MachineOptions;
  readonly #random: () => number;
  readonly #leases = new Map<string, Lease>();
  readonly #epoch = new EpochWatch();
  #dialect: Dialect;
  #hasHeardPcp = false;
  #fallBackAt = Infinity;
  #externalAddress: Ipv4 | undefined;
  /** NAT-PMP grants that wait for the external address, which has a request of its own. */
  readonly #deferred = new Map<Lease, { readonly port: number; readonly lifetime: number }>();
  #inquiry: { sendAt: number; wait: number; readonly answer: (info: ServerInfo) => void } | undefined;
  #deadline = Infinity;

  constructor(options: MachineOptions) {
    this.#options = options;
    this.#random = options.random ?? Math.random;
    this.#dialect = options.dialect ?? "pcp";
  }

  /** No later than the next thing to do. */
  get deadline(): number {
    return Math.min(this.#deadline, this.#fallBackAt, this.#inquiry?.sendAt ?? Infinity);
  }

  /** Asks for the mapping, or with lifetime 0 for its deletion, until `forget`. Replaces an earlier request. */
  hold(spec: MappingSpec, report: (event: MappingEvent) => void, now: number): void {
    this.forget(spec);
    this.#leases.set(keyOf(spec), new Lease(spec, report, this.#random, now));
    this.#deadline = Math.min(this.#deadline, now);
  }

  forget(spec: MappingSpec): void {
    const lease = this.#leases.get(keyOf(spec));
    if (lease) this.#deferred.delete(lease);
    this.#leases.delete(keyOf(spec));
  }

  /** Asks whether the server is there, which changes nothing on it. Undefined stops asking. */
  inquire(answer: ((info: ServerInfo) => void) | undefined, now: number): void {
    this.#inquiry = answer && { sendAt: now, wait: 0, answer };
  }

  /** Checks an announcement that anybody could have sent, by asking for the epoch (RFC 7652 section 3.2). */
  verifyEpoch(now: number): void {
    if (!this.#inquiry) this.inquire(() => {}, now + this.#random() * MOST_RECOVERY_DELAY_MS);
  }

  /** Sends at once whatever has had no answer. */
  repeatWaiting(now: number): void {
    for (const lease of this.#waiting()) lease.startOver(now);
    this.#deadline = Math.min(this.#deadline, now);
    this.inquire(this.#inquiry?.answer, now);
  }

  /** Ends whatever has had no answer, as if the server had given this result. */
  refuseWaiting(result: number, now: number, reason?: string): void {
    for (const lease of this.#waiting()) this.#refuse(lease, result, now, errorLifetime(result), reason);
    this.#answerInquiry({ dialect: this.#dialect, result, epoch: 0, ...reason && { reason } });
  }

  #waiting(): Lease[] {
    return [...this.#leases.values()].filter((lease) => lease.unanswered > 0);
  }

  /** The datagrams to send to the server now. */
  poll(now: number): Uint8Array[] {
    if (now >= this.#fallBackAt) this.#switchTo("nat-pmp", now);
    const due = this.#takeDue(now);
    const datagrams = due.flatMap((lease) => this.#requestFor(lease, now));
    const inquiry = this.#inquiry && now >= this.#inquiry.sendAt ? this.#inquiry : undefined;
    const isRepeat = Boolean(inquiry?.wait) || due.some((lease) => lease.unanswered > 1);
    if (inquiry) inquiry.sendAt = now + (inquiry.wait = nextWait(this.#dialect, inquiry.wait, this.#random));
    const askAddress = (): Uint8Array => encodeNatPmpRequest({ opcode: "ADDRESS" });
    if (this.#dialect === "nat-pmp") return inquiry || datagrams.length ? [askAddress(), ...datagrams] : [];
    if (inquiry) {
      const { clientAddress } = this.#options;
      datagrams.push(encodeRequest({ opcode: "ANNOUNCE", lifetime: 0, clientAddress, options: [] }));
    }
    // Some NAT-PMP servers ignore PCP, where they should refuse it.
    if (isRepeat && !this.#hasHeardPcp && this.#mayUse("nat-pmp")) datagrams.push(askAddress());
    return datagrams;
  }

  #takeDue(now: number): Lease[] {
    if (now < this.#deadline) return [];
    const due: Lease[] = [];
    this.#deadline = Infinity;
    for (const lease of this.#leases.values()) {
      lease.expireBy(now);
      if (now >= lease.sendAt && due.length < BURST) {
        lease.sent(this.#dialect, now);
        due.push(lease);
      }
      this.#deadline = Math.min(this.#deadline, lease.deadline > now ? lease.deadline : now + BURST_GAP_MS);
    }
    return due.filter((lease) => this.#leases.get(keyOf(lease.spec)) === lease);
  }

  #requestFor(lease: Lease, now: number): Uint8Array[] {
    const { spec, previous } = lease;
    if (this.#dialect === "pcp") {
      return [encodeRequest(pcpRequestFor(spec, this.#options.clientAddress, previous))];
    }
    const request = natPmpRequestFor(spec, previous);
    if (!request) this.#refuse(lease, RESULT.UNSUPP_VERSION, now);
    return request ? [encodeNatPmpRequest(request)] : [];
  }

  /** Takes a datagram from the server. `isAnnouncement` is true of what came to the announcement port. */
  receive(bytes: Uint8Array, now: number, isAnnouncement = false): void {
    if (isNatPmp(bytes)) {
      const parsed = parseNatPmpResponse(bytes);
      if (parsed.kind === "response") this.#receiveNatPmp(parsed.response, now, isAnnouncement);
      else if (parsed.kind !== "drop" && !isAnnouncement) this.#versionOffered("nat-pmp", now);
      return;
    }
    const parsed = parseResponse(bytes);
    if (parsed.kind === "other-version" && !isAnnouncement) {
      this.#versionOffered(parsed.version === PCP_VERSION ? "pcp" : undefined, now);
    }
    if (parsed.kind !== "response") return;
    const { response } = parsed;
    // A server with both protocols may announce its restart in PCP alone.
    if (response.opcode === "ANNOUNCE" && (isAnnouncement || !this.#inquiry)) {
      return this.#checkEpoch(response.epoch, now, true);
    }
    if (this.#dialect !== "pcp" || response.opcode === "AUTHENTICATION") return;
    if (response.opcode !== "ANNOUNCE") return this.#receiveMapping(response, now);
    this.#heardPcp(response.epoch, now);
    this.#answerInquiry({ dialect: "pcp", result: response.result, epoch: response.epoch });
  }

  #receiveMapping(response: MapResponse | PeerResponse, now: number): void {
    const lease = this.#leases.get(keyOfResponse(response));
    if (!lease) return;
    this.#heardPcp(response.epoch, now);
    const { result, lifetime, externalAddress: address, externalPort: port } = response;
    const { spec } = lease;
    if (result !== RESULT.SUCCESS) return this.#refuse(lease, result, now, lifetime);
    if (this.#concernsDeletion(lease, lifetime, now)) return;
    const isAsAsked = port === spec.externalPort && address === (spec.externalAddress || address);
    if (spec.preferFailure && !isAsAsked) {
      if (findOption(response.options, "PREFER_FAILURE")) return this.#withdraw(lease, now);
      // Section 13.2: this is news of an older mapping, and no answer to our request.
      if (!lease.grant) return;
    }
    const set = spec.portSet && findOption(response.options, "PORT_SET");
    const internalPort = set?.firstInternalPort ?? spec.internalPort;
    const size = set?.size || (internalPort === 0 ? 0xffff : 1);
    const portCount = Math.min(size, 0x10000 - Math.max(port, internalPort));
    lease.granted({ external: { address, port }, internalPort, portCount, lifetime, dialect: "pcp" }, now);
    this.#watch(lease);
  }

  /** miniupnpd grants another port despite PREFER_FAILURE. That port must not stay open unknown to anyone. */
  #withdraw(lease: Lease, now: number): void {
    this.hold(deletionOf(lease.spec), () => {
      this.#leases.set(keyOf(lease.spec), lease);
      this.#refuse(lease, RESULT.CANNOT_PROVIDE_EXTERNAL, now);
    }, now);
  }

  #receiveNatPmp(response: NatPmpResponse, now: number, isAnnouncement: boolean): void {
    if (this.#dialect === "pcp") {
      if (this.#hasHeardPcp || isAnnouncement || !this.#mayUse("nat-pmp")) return;
      this.#fallBackAt = Math.min(this.#fallBackAt, now + PCP_GRACE_MS);
      return;
    }
    this.#checkEpoch(response.epoch, now, isAnnouncement);
    if (response.opcode === "ADDRESS") return this.#receiveAddress(response, now);
    const { result, lifetime, protocol, internalPort, externalPort: port } = response;
    for (const lease of [...this.#leases.values()]) {
      const request = natPmpRequestFor(lease.spec);
      if (request?.protocol !== protocol || request.internalPort !== internalPort) continue;
      if (result !== RESULT.SUCCESS) this.#refuse(lease, result, now);
      else if (!this.#concernsDeletion(lease, lifetime, now)) this.#deferred.set(lease, { port, lifetime });
    }
    this.#grantDeferred(now);
  }

  #receiveAddress(response: NatPmpResponse & { opcode: "ADDRESS" }, now: number): void {
    // A gateway that is offline may report success and 0.0.0.0.
    const externalAddress = response.result === RESULT.SUCCESS && response.externalAddress || undefined;
    const result = response.result || (externalAddress ? RESULT.SUCCESS : RESULT.NETWORK_FAILURE);
    this.#externalAddress = externalAddress;
    this.#grantDeferred(now);
    for (const lease of [...this.#leases.values()]) {
      if (!externalAddress && lease.unanswered > 0 && lease.spec.lifetime > 0) {
        this.#refuse(lease, result, now);
      } else if (lease.grant && lease.grant.external.address !== externalAddress) lease.recover(now);
      this.#watch(lease);
    }
    this.#answerInquiry({ dialect: "nat-pmp", result, epoch: response.epoch, externalAddress });
  }

  /** Handles a success in which the request or the answer has lifetime 0. */
  #concernsDeletion(lease: Lease, lifetime: number, now: number): boolean {
    if (lifetime > 0) return lease.spec.lifetime === 0;
    if (lease.spec.lifetime > 0) {
      lease.revoked(now);
      this.#watch(lease);
    } else {
      this.forget(lease.spec);
      lease.deleted();
    }
    return true;
  }

  #refuse(
    lease: Lease,
    result: number,
    now: number,
    lifetime = errorLifetime(result),
    reason?: string,
  ): void {
    this.#deferred.delete(lease);
    lease.refused(result, lifetime, now, reason);
    this.#watch(lease);
  }

  #grantDeferred(now: number): void {
    const address = this.#externalAddress;
    if (address === undefined) return;
    for (const [lease, { port, lifetime }] of this.#deferred) {
      this.#deferred.delete(lease);
      const { internalPort } = lease.spec;
      lease.granted(
        { external: { address, port }, internalPort, portCount: 1, lifetime, dialect: "nat-pmp" },
        now,
      );
      this.#watch(lease);
    }
  }

  #watch(lease: Lease): void {
    this.#deadline = Math.min(this.#deadline, lease.deadline);
  }

  #answerInquiry(info: ServerInfo): void {
    const inquiry = this.#inquiry;
    this.#inquiry = undefined;
    inquiry?.answer(info);
  }

  #heardPcp(epoch: number, now: number): void {
    this.#hasHeardPcp = true;
    this.#fallBackAt = Infinity;
    this.#checkEpoch(epoch, now, false);
  }

  #checkEpoch(epoch: number, now: number, isAnnouncement: boolean): void {
    if (!this.#epoch.showsLoss(epoch, now)) return;
    const time = now + (isAnnouncement ? this.#random() * MOST_RECOVERY_DELAY_MS : 0);
    for (const lease of this.#leases.values()) {
      lease.recover(time);
      this.#watch(lease);
    }
    this.#options.onStateLoss?.();
  }

  #mayUse(dialect: Dialect): boolean {
    const { dialect: only, clientAddress } = this.#options;
    return (only ?? dialect) === dialect && (dialect === "pcp" || typeof clientAddress === "number");
  }

  /** The server refused our version, and has this one, or one that we do not speak (section 9). */
  #versionOffered(dialect: Dialect | undefined, now: number): void {
    if (dialect === this.#dialect) return;
    if (this.#waiting().length === 0 && !this.#inquiry) return;
    if (dialect && this.#mayUse(dialect)) return this.#switchTo(dialect, now);
    this.refuseWaiting(RESULT.UNSUPP_VERSION, now);
  }

  #switchTo(dialect: Dialect, now: number): void {
    this.#dialect = dialect;
    this.#fallBackAt = Infinity;
    this.#deferred.clear();
    // A little later, so that a server that refuses both versions cannot make us spin.
    const time = now + 100;
    for (const lease of this.#leases.values()) lease.startOver(time);
    this.#deadline = Math.min(this.#deadline, time);
    this.inquire(this.#inquiry?.answer, time);
  }
}
