// The port mapping table: RFC 6970 sections 5.3 to 5.9.
import { messageOf } from "../base/errors.ts";
import type { Ipv4 } from "../ip/address.ts";
import { RESULT } from "../pcp/wire/results.ts";
import { log } from "../service/log.ts";
import type { Count } from "./counters.ts";
import { Fault, faultOf, noRoom, notAuthorized, type Refusal } from "./faults.ts";
import {
  describeMapping,
  type Grant,
  isRefusal,
  type Mapping,
  type MappingStore,
  type Protocol,
  type Quotas,
  type Upstream,
  type Wish,
} from "./mapping.ts";
import { chooseNatPort } from "./nat_ports.ts";
import { Turns } from "./turns.ts";

/** Not the discard port that section 4.2 suggests, since servers commonly refuse ports below 1024. */
const PROBE_PORT = 65535;
const PROBE_MS = 60_000;
/** How long a probe's answer stands for the external address, and how long its failure does. */
const [ADDRESS_FRESH_MS, FAILURE_FRESH_MS] = [30_000, 2000];

export interface TableParts {
  readonly upstream: Upstream;
  readonly store: MappingStore;
  readonly count: Count;
  now(): number;
  quotas(): Quotas;
}

const keyOf = (protocol: Protocol, externalPort: number): string => `${protocol} ${externalPort}`;

/** Its actions throw a `Fault`. One host's run in turn, and different hosts' side by side. */
export class MappingTable {
  /** Grows with every change. */
  updateId = 0;
  readonly #parts: TableParts;
  readonly #mappings = new Map<string, Mapping>();
  /** Asked of the server, and not yet answered. */
  readonly #pending = new Set<Mapping>();
  readonly #expiring = new WeakSet<Mapping>();
  readonly #turns = new Turns<Ipv4>();
  #learnt: { readonly address: Ipv4 | undefined; readonly freshUntil: number } | undefined;

  constructor(parts: TableParts, stored: readonly Mapping[]) {
    this.#parts = parts;
    for (let mapping of stored) {
      // The last run may have had a NAT where this one has none, or the other way round.
      if (parts.upstream.hasNat !== (mapping.natPort !== undefined)) {
        parts.store.put(mapping = { ...mapping, natPort: this.#chooseNatPort(mapping.protocol) });
      }
      this.#mappings.set(keyOf(mapping.protocol, mapping.externalPort), mapping);
      if (mapping.expires > parts.now()) parts.upstream.resume(mapping);
    }
  }

  /** Oldest first. */
  list(host?: Ipv4): Mapping[] {
    const all = [...this.#mappings.values()];
    return host === undefined ? all : all.filter((mapping) => mapping.host === host);
  }

  find(protocol: Protocol, externalPort: number): Mapping | undefined {
    return this.#mappings.get(keyOf(protocol, externalPort));
  }

  addressOf(mapping: Mapping): Ipv4 | undefined {
    return this.#parts.upstream.addressOf(mapping);
  }

  /** 0 for a lease without end. */
  secondsLeft({ expires }: Mapping): number {
    return expires === Infinity ? 0 : Math.max(1, Math.ceil((expires - this.#parts.now()) / 1000));
  }

  /** Section 5.6.2. */
  add(wish: Wish): Promise<Mapping> {
    return this.#turns.take(wish.host, async () => {
      const old = this.find(wish.protocol, wish.externalPort);
      if (old !== undefined && (old.host !== wish.host || old.remoteHost !== wish.remoteHost)) {
        throw new Fault("the external port is mapped already", 718);
      }
      if (old?.internalPort === wish.internalPort) return await this.#prolong(old, wish);
      if (this.#sameTarget(wish)) {
        throw new Fault("PCP gives an internal port only one external port", 718);
      }
      return old === undefined ? await this.#create(wish, true) : await this.#replace(old, wish);
    });
  }

  /** Section 5.6.1. */
  addAny(wish: Wish): Promise<Mapping> {
    return this.#turns.take(wish.host, () => {
      const old = this.#sameTarget(wish);
      if (old?.remoteHost === wish.remoteHost) return this.#prolong(old, wish);
      if (old) throw noRoom("the port is mapped for another remote host");
      const isTaken = this.find(wish.protocol, wish.externalPort) !== undefined;
      return this.#create(isTaken ? { ...wish, externalPort: 0 } : wish, false);
    });
  }

  /** Section 5.8. */
  delete(host: Ipv4, protocol: Protocol, externalPort: number, remoteHost: string): Promise<void> {
    return this.#turns.take(host, async () => {
      const mapping = this.find(protocol, externalPort);
      if (mapping?.remoteHost !== remoteHost) throw new Fault("there is no such mapping", 714);
      if (mapping.host !== host) {
        this.#parts.count("otherHostRefused");
        throw notAuthorized("the mapping is another host's");
      }
      await this.#close(mapping);
    });
  }

  deleteRange(host: Ipv4, isInRange: (mapping: Mapping) => boolean): Promise<void> {
    return this.#turns.take(host, async () => {
      const mappings = this.list(host).filter(isInRange);
      if (mappings.length === 0) throw new Fault("the host has no mapping in the range", 730);
      for (const outcome of await Promise.allSettled(mappings.map((mapping) => this.#close(mapping)))) {
        if (outcome.status === "rejected") throw outcome.reason;
      }
    });
  }

  /** Asks the server whether anyone has this external port (section 5.7). */
  isFree(host: Ipv4, protocol: Protocol, externalPort: number): Promise<boolean> {
    return this.#turns.take(host, async () => {
      // The host has it for another remote host.
      if (this.find(protocol, externalPort)?.host === host) return false;
      const outcome = await this.#probe(host, protocol, externalPort);
      if (!isRefusal(outcome)) return outcome.externalPort === externalPort;
      if (outcome.result === RESULT.CANNOT_PROVIDE_EXTERNAL) return false;
      throw faultOf(outcome);
    });
  }

  /** The external address of the host's own mappings, else of anyone's, else the last one seen. */
  knownAddress(host?: Ipv4): Ipv4 | undefined {
    return this.#carriedAddress(host) ?? this.#learnt?.address;
  }

  /** With no mapping to tell it, a short-lived one does (section 4.2). */
  async externalAddress(host: Ipv4): Promise<Ipv4 | undefined> {
    const isKnown = (): boolean =>
      this.#carriedAddress(host) !== undefined || (this.#learnt?.freshUntil ?? -Infinity) > this.#parts.now();
    if (!isKnown()) await this.#turns.take(host, async () => isKnown() || await this.#probe(host, "udp", 0));
    return this.knownAddress(host);
  }

  /**
   * Deletes the mappings whose lease has ended, since the server's lifetime may be longer (section 5.9), and
   * those whose host is no longer inside.
   */
  async expire(isInside: (host: Ipv4) => boolean): Promise<void> {
    const { now, count } = this.#parts;
    const ended = this.list().filter((mapping) =>
      (mapping.expires <= now() || !isInside(mapping.host)) && !this.#expiring.has(mapping)
    );
    await Promise.all(ended.map((mapping) => {
      this.#expiring.add(mapping);
      return this.#turns.take(mapping.host, async () => {
        if (this.find(mapping.protocol, mapping.externalPort) !== mapping) return;
        await this.#discard(mapping);
        count("mappingsExpired");
        log.info`expired: ${describeMapping(mapping)}`;
        this.#remove(mapping);
      });
    }));
  }

  /** Resolves once no action is under way. */
  settle(): Promise<void> {
    return this.#turns.settle();
  }

  #sameTarget(
    { host, protocol, internalPort }: Pick<Wish, "host" | "protocol" | "internalPort">,
  ): Mapping | undefined {
    return this.list(host).find((other) =>
      other.protocol === protocol && other.internalPort === internalPort
    );
  }

  #carriedAddress(host: Ipv4 | undefined): Ipv4 | undefined {
    const isCarried = (mapping: Mapping): boolean => this.addressOf(mapping) !== undefined;
    const mapping = this.list(host).find(isCarried) ?? this.list().find(isCarried);
    return mapping && this.addressOf(mapping);
  }

  async #create(wish: Wish, needsExactPort: boolean): Promise<Mapping> {
    const { upstream, count } = this.#parts;
    const { maxMappings, maxMappingsPerHost } = this.#parts.quotas();
    const isFull = this.#mappings.size + this.#pending.size >= maxMappings;
    if (isFull || this.list(wish.host).length >= maxMappingsPerHost) {
      count("mappingsOverQuota");
      throw noRoom(`--max-mappings${isFull ? "" : "-per-host"} is reached`);
    }
    const asked = { ...wish, natPort: this.#chooseNatPort(wish.protocol) };
    this.#pending.add(asked);
    try {
      const { externalPort } = this.#granted(await upstream.open(asked, needsExactPort));
      const mapping = { ...asked, externalPort };
      try {
        // A server with several addresses may give out one port twice, which UPnP cannot express.
        if (
          this.find(wish.protocol, externalPort) || (needsExactPort && externalPort !== wish.externalPort)
        ) {
          throw new Fault(`the PCP server gave port ${externalPort}, which cannot be used`, 718);
        }
        this.#put(mapping);
      } catch (error) {
        await this.#discard(mapping);
        throw error;
      }
      count("mappingsAdded");
      log.info`mapped ${describeMapping(mapping)}`;
      return mapping;
    } finally {
      this.#pending.delete(asked);
    }
  }

  async #prolong(old: Mapping, { description, expires }: Wish): Promise<Mapping> {
    const mapping = { ...old, description, expires };
    this.#granted(await this.#parts.upstream.open(mapping, true));
    // A full disk must not end a mapping that is in force.
    this.#mappings.set(keyOf(mapping.protocol, mapping.externalPort), mapping);
    try {
      this.#put(mapping);
    } catch (error) {
      log.warn`a restart would lose the new lease of ${describeMapping(mapping)}: ${messageOf(error)}`;
    }
    return mapping;
  }

  /** PCP cannot move a mapping to another internal port, so the old one goes first. */
  async #replace(old: Mapping, wish: Wish): Promise<Mapping> {
    await this.#close(old);
    try {
      return await this.#create(wish, true);
    } catch (error) {
      await this.#create(old, true).catch((cause) =>
        log.warn`cannot put back ${describeMapping(old)}: ${messageOf(cause)}`
      );
      throw error;
    }
  }

  async #close(mapping: Mapping): Promise<void> {
    const refusal = await this.#parts.upstream.close(mapping);
    if (refusal) throw faultOf(refusal, true);
    this.#parts.count("mappingsDeleted");
    log.info`deleted ${describeMapping(mapping)}`;
    this.#remove(mapping);
  }

  /** If the server will not delete it, it lapses for want of renewal. */
  async #discard(mapping: Mapping): Promise<void> {
    const { upstream } = this.#parts;
    if (await upstream.close(mapping)) upstream.forget(mapping);
  }

  async #probe(host: Ipv4, protocol: Protocol, externalPort: number): Promise<Grant | Refusal> {
    const { upstream, now } = this.#parts;
    let internalPort = PROBE_PORT;
    while (this.#sameTarget({ host, protocol, internalPort })) internalPort--;
    const probe: Mapping = {
      protocol,
      externalPort,
      host,
      internalPort,
      natPort: this.#chooseNatPort(protocol),
      expires: now() + PROBE_MS,
      remoteHost: "",
      remoteAddress: undefined,
      description: "",
    };
    this.#pending.add(probe);
    const outcome = await upstream.probe(probe).finally(() => this.#pending.delete(probe));
    if (!isRefusal(outcome)) this.#granted(outcome);
    else if (externalPort === 0) {
      log.warn`cannot learn the external address: ${outcome.reason}`;
      this.#learnt = { address: undefined, freshUntil: now() + FAILURE_FRESH_MS };
    }
    return outcome;
  }

  #granted(outcome: Grant | Refusal): Grant {
    if (isRefusal(outcome)) throw faultOf(outcome);
    this.#learnt = { address: outcome.externalAddress, freshUntil: this.#parts.now() + ADDRESS_FRESH_MS };
    return outcome;
  }

  #chooseNatPort(protocol: Protocol): number | undefined {
    return chooseNatPort(this.#parts.upstream, protocol, [...this.#mappings.values(), ...this.#pending]);
  }

  #put(mapping: Mapping): void {
    this.#parts.store.put(mapping);
    this.#mappings.set(keyOf(mapping.protocol, mapping.externalPort), mapping);
    this.updateId++;
  }

  #remove(mapping: Mapping): void {
    this.#mappings.delete(keyOf(mapping.protocol, mapping.externalPort));
    this.updateId++;
    this.#parts.store.delete(mapping);
  }
}
