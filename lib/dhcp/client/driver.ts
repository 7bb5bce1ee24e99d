// The client on one link. Its owner calls `step` every TICK_MS; the link may go and come back meanwhile.
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import { secureRandom } from "../../base/random.ts";
import { formatIpv6, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { type Address, isLinkLocalIpv6 } from "../../ip/endpoint.ts";
import { type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { monotonicNow } from "../../os/clock.ts";
import { Netlink } from "../../os/netlink.ts";
import {
  AddressFlag,
  type Link,
  type LinkAddress,
  readAddresses,
  readLinks,
} from "../../os/network_state.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import { SharedPort } from "../../os/shared_port.ts";
import { log } from "../../service/log.ts";
import { CLIENT_PORT, SERVER_PORT, V6Type } from "../wire/v6_message.ts";
import { Client, type Outcome, type Outgoing, type Wishes } from "./client.ts";
import type { Context } from "./context.ts";
import { CLIENT_COUNTERS, type ClientCounter } from "./counters.ts";
import { identityOn } from "./identity.ts";

export const TICK_MS = 100;
const MOST_READ_AT_ONCE = 256;
/** With this many datagrams a tick, the socket's queue could fill between two and lose the answer that matters. */
const FLOOD_PER_TICK = 32;
const RETRY_MS = 1000;
const MOST_LINK_PREFIXES = 16;
/** Time for one retransmission. RFC 8415 section 18.2.7 lets a client give up early. */
const LONGEST_RELEASE_MS = 2000;

export interface ClientSettings extends Wishes {
  readonly link: string;
  readonly informationOnly: boolean;
  /** Instead of the stored one. */
  readonly duid: Uint8Array | undefined;
}

export class ClientDriver {
  readonly counts = CLIENT_COUNTERS.allocate();
  readonly context: Context;
  client: Client;
  /** Undefined while it cannot be used. */
  link: Link | undefined;
  readonly #name: string;
  readonly #socket = new SharedPort(CLIENT_PORT);
  readonly #netlink: Netlink;
  readonly #stopWatching: () => void;
  #linkProblem = "";
  #linkPrefixes: Ipv6Prefix[] = [];
  #linkLocals: Ipv6[] = [];
  /** By DHCPv4 server or group, the address that this host last sent to it from. */
  readonly #sources = new Map<Ipv6, Address>();
  /** When to look at the link again. */
  #followAt = 0;
  #readSinceStep = 0;
  #floodTimer: ReturnType<typeof setInterval> | undefined;

  constructor(settings: ClientSettings) {
    this.#name = settings.link;
    this.context = {
      ...identityOn(settings.link, settings.duid),
      random: secureRandom,
      tally: (counter) => this.#tally(counter),
      warn: (text) => log.warn`${text}`,
    };
    this.client = new Client(this.context, settings, !settings.informationOnly, monotonicNow());
    this.#netlink = new Netlink();
    this.#stopWatching = watchNetwork(() => this.#followAt = 0);
  }

  step(): Outcome {
    const now = monotonicNow();
    if (now >= this.#followAt) {
      this.#follow(now);
      this.#followSources(now);
    }
    const { client } = this;
    client.linkPrefixes = this.#linkPrefixes;
    this.#read(now);
    clearInterval(this.#floodTimer);
    if (this.#readSinceStep >= FLOOD_PER_TICK) {
      this.#floodTimer = setInterval(() => this.#read(monotonicNow()), 1);
    }
    this.#readSinceStep = 0;
    this.#send(client.poll(now));
    const outcome = client.outcome(now);
    return "reason" in outcome && !this.link ? { reason: this.#linkProblem, pending: true } : outcome;
  }

  async release(): Promise<void> {
    const started = monotonicNow();
    this.#send(this.client.release(started));
    const isWaiting = (): boolean => this.link !== undefined && this.client.delegation?.state === "releasing";
    // A step before each look at the clock: a process that was held up must still send, and read its answer.
    for (; isWaiting(); await sleep(TICK_MS / 5)) {
      this.step();
      if (!isWaiting()) return;
      if (monotonicNow() - started > LONGEST_RELEASE_MS) return log.warn`no server answered the release`;
    }
  }

  close(): void {
    clearInterval(this.#floodTimer);
    this.#stopWatching();
    this.#netlink.close();
    this.#socket.close();
  }

  #read(now: number): void {
    for (let count = 0, bytes; count < MOST_READ_AT_ONCE && (bytes = this.#socket.receive()); count++) {
      this.#tally(this.link ? this.client.receive(bytes.slice(), now) : "dhcpUnasked");
      this.#readSinceStep++;
    }
  }

  #send(outgoing: readonly Outgoing[]): void {
    for (const { bytes, to } of outgoing) {
      const wasSent = this.link !== undefined && this.#socket.send(bytes, { address: to, port: SERVER_PORT });
      if (wasSent && bytes[0] === V6Type.dhcpv4Query && !this.#sources.has(to)) this.#noteSource(to);
      this.#tally(wasSent ? "dhcpSent" : "dhcpUnsent");
      log.debug`${wasSent ? "sent" : "could not send"} DHCPv6 message type ${bytes[0]} to ${formatIpv6(to)}`;
    }
  }

  #follow(now: number): void {
    const [name, last] = [this.#name, this.link];
    const link = readLinks(this.#netlink).find((link) => link.name === name);
    const usable = readAddresses(this.#netlink).filter((own): own is LinkAddress & { address: Ipv6 } =>
      own.device === link?.index && typeof own.address === "bigint" && !(own.flags & AddressFlag.tentative)
    );
    const linkLocals = usable.map(({ address }) => address).filter(isLinkLocalIpv6);
    // The server may be routing the prefix to the address that is gone.
    const hasMoved = this.#linkLocals.some((address) => !linkLocals.includes(address));
    [this.#followAt, this.#linkLocals] = [Infinity, linkLocals];
    this.#linkPrefixes = advertisedPrefixes(usable);
    this.#linkProblem = `${name} ${
      !link ? "does not exist" : !link.isUp ? "is down" : "has no link-local address"
    }`;
    this.link = link?.isUp && linkLocals.length > 0 ? link : undefined;
    const isAsBefore = link?.index === last?.index && link?.carrierChanges === last?.carrierChanges &&
      !hasMoved;
    if (!this.link || isAsBefore) return;
    try {
      this.#attach(this.link, now);
    } catch (error) {
      [this.link, this.#linkProblem] = [undefined, `cannot listen on ${name}: ${messageOf(error)}`];
      this.#followAt = now + RETRY_MS;
    }
  }

  /** RFC 7618 section 7. */
  #followSources(now: number): void {
    for (const [server, last] of this.#sources) {
      const source = this.#sourceFor(server) ?? last;
      if (source === last) continue;
      this.#sources.clear();
      return this.client.ipv4?.rediscover(now);
    }
  }

  #noteSource(server: Ipv6): void {
    const source = this.#sourceFor(server);
    if (source === undefined) return;
    const servers = this.client.offer?.dhcp4o6Servers ?? [];
    for (const old of this.#sources.keys()) if (!servers.includes(old)) this.#sources.delete(old);
    this.#sources.set(server, source);
  }

  #sourceFor(address: Ipv6): Address | undefined {
    return this.link && this.#socket.sourceFor({ address, port: SERVER_PORT }, this.link.index);
  }

  #attach({ index, name }: Link, now: number): void {
    this.#socket.moveTo(index);
    // Two clients that each asked for a prefix would get two, or take it from each other.
    if (this.client.delegation && !this.#socket.claim(index) && !this.client.delegation.lease) {
      log.warn`another DHCPv6 client runs on ${name}, so this one asks for information only`;
      this.client = new Client(this.context, this.client.wishes, false, now);
    }
    this.client.refresh(now);
  }

  #tally(counter: ClientCounter): void {
    this.counts[CLIENT_COUNTERS.index[counter]]++;
  }
}

/** The kernel, or a network manager, has made an address of each and keeps its lifetimes. Deprecated ones go last. */
function advertisedPrefixes(addresses: readonly (LinkAddress & { address: Ipv6 })[]): Ipv6Prefix[] {
  return addresses
    .filter(({ address, subnet }) => subnet.length <= 64 && isForwardableIpv6(ipv6ToWords(address)))
    .sort((one, other) => (one.flags & AddressFlag.deprecated) - (other.flags & AddressFlag.deprecated))
    .slice(0, MOST_LINK_PREFIXES)
    .map(({ address, subnet }) => ipv6Prefix(address, subnet.length));
}
