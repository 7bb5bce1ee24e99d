// Discovery: UPnP Device Architecture 1.1, section 1.
import { type Ipv4, parseIpv4 } from "../ip/address.ts";
import { type Endpoint, formatEndpoint } from "../ip/endpoint.ts";
import { RateLimit } from "../service/rate_limit.ts";
import type { Count } from "./counters.ts";
import { configId, deviceName, type Identity, ROOT_PATH } from "./description.ts";
import { DEVICES, deviceType, type IgdVersion, serviceType } from "./schema.ts";
import { formatMessage, type Headers, parseHead, PRODUCT } from "./wire/http.ts";

export const SSDP_GROUP: Endpoint = { address: parseIpv4("239.255.255.250"), port: 1900 };

const MAX_AGE_SECONDS = 1800;
/** One soon after the first in case that was lost, then often enough that two may be. */
const [REPEAT_MS, ANNOUNCE_EVERY_MS] = [1000, 500_000];
const [REPLIES_PER_HOST, REPLIES_IN_ALL] = [50, 200];
const MOST_HOSTS = 256;

interface Target {
  readonly type: string;
  readonly usn: string;
}

function targetsOf(identity: Identity, version: IgdVersion): Target[] {
  return DEVICES.flatMap(({ name, service }, depth) => {
    const udn = deviceName(identity, depth);
    return [
      ...depth === 0 ? ["upnp:rootdevice"] : [],
      udn,
      deviceType(name, version),
      ...service ? [serviceType(service, version)] : [],
    ].map((type) => ({ type, usn: type === udn ? udn : `${udn}::${type}` }));
  });
}

/** Says what to multicast, and what to answer a search with. Times are in milliseconds. */
export class Discovery {
  readonly #count: Count;
  readonly #targets: readonly Target[];
  /** A search for an older version is answered as that version (section 1.3.2). */
  readonly #searchable: readonly Target[];
  readonly #ids: Headers;
  readonly #presence: Headers;
  readonly #limit = new RateLimit(REPLIES_IN_ALL);
  readonly #hostLimits = new Map<Ipv4, RateLimit>();
  #nextAnnouncement = -Infinity;

  constructor(identity: Identity, http: Endpoint, count: Count) {
    this.#count = count;
    this.#targets = targetsOf(identity, identity.version);
    this.#searchable = [...this.#targets, ...targetsOf(identity, 1)];
    this.#ids = { "BOOTID.UPNP.ORG": identity.bootId, "CONFIGID.UPNP.ORG": configId(identity) };
    this.#presence = {
      "CACHE-CONTROL": `max-age=${MAX_AGE_SECONDS}`,
      LOCATION: `http://${formatEndpoint(http)}${ROOT_PATH}`,
      SERVER: PRODUCT,
    };
  }

  /** The replies go at once, so MX is not needed, and nothing is kept for a search. */
  answer(datagram: string, host: Ipv4, now: number): string[] {
    const head = parseHead(datagram);
    if (head?.method !== "M-SEARCH" || !/ssdp:discover/i.test(head.headers.get("man") ?? "")) return [];
    const wanted = head.headers.get("st")?.replaceAll('"', "").toLowerCase();
    const found = wanted === "ssdp:all"
      ? this.#targets
      : this.#searchable.filter(({ type }) => type.toLowerCase() === wanted).slice(0, 1);
    const allowed = found.filter(() => this.#mayReply(host, now));
    if (allowed.length > 0) this.#count("searchesAnswered");
    return allowed.map(({ type, usn }) =>
      formatMessage("HTTP/1.1 200 OK", { ...this.#presence, EXT: "", ST: type, USN: usn, ...this.#ids })
    );
  }

  /** The announcements that are due. */
  announcements(now: number): string[] {
    if (now < this.#nextAnnouncement) return [];
    this.#nextAnnouncement = now + (this.#nextAnnouncement === -Infinity ? REPEAT_MS : ANNOUNCE_EVERY_MS);
    return this.#notify({ NTS: "ssdp:alive", ...this.#presence });
  }

  farewells(): string[] {
    return this.#notify({ NTS: "ssdp:byebye" });
  }

  #notify(headers: Headers): string[] {
    const HOST = formatEndpoint(SSDP_GROUP);
    return this.#targets.map(({ type, usn }) =>
      formatMessage("NOTIFY * HTTP/1.1", { HOST, NT: type, USN: usn, ...headers, ...this.#ids })
    );
  }

  #mayReply(host: Ipv4, now: number): boolean {
    let limit = this.#hostLimits.get(host);
    if (limit === undefined) {
      if (this.#hostLimits.size >= MOST_HOSTS) this.#hostLimits.clear();
      this.#hostLimits.set(host, limit = new RateLimit(REPLIES_PER_HOST));
    }
    if (limit.allows(now) && this.#limit.allows(now)) return true;
    this.#count("searchRepliesLimited");
    return false;
  }
}
