// The sockets on the internal link, for as long as it keeps one address.
import { Buffer } from "node:buffer";
import { messageOf, NatkitError, systemCode } from "../base/errors.ts";
import type { Ipv4 } from "../ip/address.ts";
import { type Address, type Endpoint, formatEndpoint } from "../ip/endpoint.ts";
import { contains, ipv4Prefix } from "../ip/prefix.ts";
import { GroupSocket, listenOnDevice } from "../os/link_listeners.ts";
import type { LinkAddress } from "../os/network_state.ts";
import type { Count } from "./counters.ts";
import type { Identity } from "./description.ts";
import type { Device } from "./device.ts";
import { HttpServer } from "./http_driver.ts";
import { Discovery, SSDP_GROUP } from "./ssdp.ts";

/** UPnP Device Architecture 1.1, section 1.1.2. */
const MULTICAST_TTL = 2;

export interface ListenerParts {
  readonly identity: Identity;
  readonly device: Device;
  readonly httpPort: number;
  readonly count: Count;
  now(): number;
  failed(error: Error): void;
}

export class Listener {
  readonly link: LinkAddress;
  readonly own: Endpoint;
  readonly #http: HttpServer;
  readonly #discovery: Discovery;
  #ssdp: GroupSocket | undefined;

  static async open(link: LinkAddress, parts: ListenerParts): Promise<Listener> {
    const listener = new Listener(link, parts);
    let place = `TCP ${formatEndpoint(listener.own)}`;
    let remedy = "Stop the program that has it, or choose another --http-port.";
    try {
      await listenOnDevice(listener.#http.server, link.device, listener.own);
      [place, remedy] = [`UDP port ${SSDP_GROUP.port}`, "Stop the other UPnP server on this host."];
      listener.#listenForSearches(parts);
      return listener;
    } catch (cause) {
      await listener.close();
      const message = `cannot listen on ${place}: ${messageOf(cause)}`;
      throw systemCode(cause) === "EADDRINUSE"
        ? new NatkitError("in-use", message, remedy, { cause })
        : new NatkitError("failed", message, "Run it as root (sudo).", { cause });
    }
  }

  private constructor(link: LinkAddress, { identity, device, httpPort, count, failed }: ListenerParts) {
    this.link = link;
    this.own = { address: link.address, port: httpPort };
    this.#discovery = new Discovery(identity, this.own, count);
    this.#http = new HttpServer({
      count,
      failed,
      admits: (host) => this.isInside(host),
      answer: (request, host) => device.answer(request, host, this.own),
    });
  }

  isInside(host: Address): host is Ipv4 {
    return typeof host === "number" && contains(this.link.subnet, ipv4Prefix(host, 32));
  }

  /** Sends the announcements that are due. */
  announce(now: number): void {
    this.#send(this.#discovery.announcements(now), SSDP_GROUP);
  }

  async close(): Promise<void> {
    this.#send(this.#discovery.farewells(), SSDP_GROUP);
    this.#http.close();
    await this.#ssdp?.close();
  }

  #listenForSearches({ count, now, failed }: ListenerParts): void {
    this.#ssdp = new GroupSocket(this.link.device, SSDP_GROUP, MULTICAST_TTL, {
      failed,
      datagram: (bytes, from) => {
        if (!this.isInside(from.address)) return count("strangersIgnored");
        this.#send(this.#discovery.answer(Buffer.from(bytes).toString("latin1"), from.address, now()), from);
      },
    });
  }

  #send(messages: readonly string[], to: Endpoint): void {
    for (const message of messages) this.#ssdp?.send(Buffer.from(message), to);
  }
}
