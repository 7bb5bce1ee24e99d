// Finds the NAT64 prefix of one uplink: the sockets around `Routers` and `DnsDiscovery`.
import { randomInt } from "node:crypto";
import { formatAddress } from "../../ip/endpoint.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { NeighbourSocket, UdpQuestion } from "../../os/link_sockets.ts";
import type { Link } from "../../os/network_state.ts";
import type { Resolver } from "../../os/resolvers.ts";
import {
  ALL_ROUTERS,
  parseAdvertisement,
  ROUTER_ADVERTISEMENT,
  ROUTER_SOLICITATION,
} from "./advertisement.ts";
import type { Tally } from "./counters.ts";
import { DnsDiscovery, type DnsServer, type Question } from "./dns_discovery.ts";
import { encodeQuestion, parseAnswer } from "./dns_message.ts";
import { Routers } from "./routers.ts";
import { Solicitor } from "./solicitor.ts";

const DNS_PORT = 53;
/** Of the advertised servers, and again of the system's. */
const MOST_SERVERS = 3;
const MOST_READ_AT_ONCE = 256;
/** A router may take half a second to answer (RFC 4861 section 6.2.6), and its word comes before DNS's. */
const ROUTERS_HEAD_START_MS = 700;

export interface FoundPrefix {
  readonly prefix: Ipv6Prefix;
  readonly source: "configured" | "ra" | "dns";
}

export interface Surroundings {
  readonly links: readonly Link[];
  readonly resolvers: readonly Resolver[];
}

export class Discovery {
  readonly #uplink: Link;
  readonly #tally: Tally;
  readonly #socket: NeighbourSocket;
  readonly #routers: Routers;
  readonly #solicitor = new Solicitor();
  readonly #dns = new DnsDiscovery();
  readonly #started: number;

  constructor(uplink: Link, tally: Tally, now: number) {
    this.#uplink = uplink;
    this.#tally = tally;
    this.#started = now;
    this.#routers = new Routers(tally);
    this.#socket = new NeighbourSocket(uplink.name, ROUTER_ADVERTISEMENT);
  }

  get advertisedMtu(): number | undefined {
    return this.#routers.mtu;
  }

  /** Takes in the advertisements that have come, and solicits one if that is due. */
  listen(now: number): void {
    for (let count = 0; count < MOST_READ_AT_ONCE; count++) {
      const arrival = this.#socket.receive();
      if (arrival === undefined) break;
      const advertisement = parseAdvertisement(arrival);
      this.#tally(advertisement ? "advertisementsReceived" : "advertisementsInvalid");
      if (advertisement === undefined) continue;
      this.#routers.hear(advertisement, now);
      this.#solicitor.hear(advertisement);
    }
    this.#solicitor.solicit(now, () => {
      const wasSent = this.#socket.send(ROUTER_SOLICITATION, ALL_ROUTERS);
      if (wasSent) this.#tally("solicitationsSent");
      return wasSent;
    });
  }

  /** DNS is asked only while no router offers a prefix. */
  find({ links, resolvers }: Surroundings, now: number): FoundPrefix | undefined {
    const advertised = this.#routers.prefix(now);
    if (advertised) {
      this.#dns.reset();
      return { prefix: advertised, source: "ra" };
    }
    if (!this.#routers.hasHeard && now < this.#started + ROUTERS_HEAD_START_MS) return undefined;
    const servers = [this.#routers.dnsServers(now).map((address): Resolver => ({ address })), resolvers]
      .flatMap((list) => list.slice(0, MOST_SERVERS))
      .map(({ address, zone }): DnsServer => {
        const link = links.find(({ name, index }) => zone === name || zone === `${index}`) ?? this.#uplink;
        return { name: `${formatAddress(address)}%${link.index}`, ask: () => this.#ask({ address }, link) };
      })
      .filter(({ name }, index, all) => all.findIndex((other) => other.name === name) === index);
    const prefix = this.#dns.poll(servers, now);
    return prefix && { prefix, source: "dns" };
  }

  close(): void {
    this.#dns.reset();
    this.#socket.close();
  }

  #ask({ address }: Resolver, link: Link): Question {
    const id = randomInt(0x10000);
    const socket = new UdpQuestion({ address, port: DNS_PORT }, link.index, encodeQuestion(id));
    this.#tally("dnsQueriesSent");
    return {
      poll() {
        const reply = socket.receive();
        return reply === "unreachable" ? "failed" : reply && parseAnswer(reply, id);
      },
      close: () => socket.close(),
    };
  }
}
