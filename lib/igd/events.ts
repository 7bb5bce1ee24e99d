// Eventing: UPnP Device Architecture 1.1, section 4.
import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import { parseDecimal } from "../base/text.ts";
import { formatIpv4, type Ipv4 } from "../ip/address.ts";
import { type Endpoint, formatEndpoint } from "../ip/endpoint.ts";
import type { Count } from "./counters.ts";
import { entriesIn, type IgdVersion, type UpnpService } from "./schema.ts";
import { formatMessage, type Head, type HttpResponse, XML_TYPE } from "./wire/http.ts";
import { element, type Fields, textElements, XML_DECLARATION } from "./wire/xml.ts";

const [MOST_PER_HOST, MOST_IN_ALL] = [8, 128];
const MOST_CALLBACKS = 4;
const LONGEST_SECONDS = 1800;

export interface Subscriber {
  readonly host: Ipv4;
  readonly service: UpnpService;
  readonly version: IgdVersion;
}

interface Callback {
  readonly to: Endpoint;
  readonly path: string;
}

interface Subscription extends Subscriber {
  readonly callbacks: readonly Callback[];
  expires: number;
  sequence: number;
  told: Fields;
  isBusy: boolean;
}

export interface Notification {
  /** To be tried in order, until one is accepted. */
  readonly attempts: readonly { readonly to: Endpoint; readonly message: string }[];
  /** The subscriber gets no other until this is called. */
  finish(): void;
}

/** Times are in milliseconds. */
export class Subscriptions {
  readonly #bySid = new Map<string, Subscription>();
  readonly #count: Count;

  constructor(count: Count) {
    this.#count = count;
  }

  get size(): number {
    return this.#bySid.size;
  }

  /** Answers SUBSCRIBE or UNSUBSCRIBE. */
  handle({ method, headers }: Head, subscriber: Subscriber, now: number): HttpResponse {
    const asked = /^second-(\d+)$/i.exec(headers.get("timeout") ?? "")?.[1] ?? "";
    const seconds = parseDecimal(asked, 1, LONGEST_SECONDS) ?? LONGEST_SECONDS;
    const expires = now + seconds * 1000;
    const granted = (SID: string): HttpResponse => ({
      status: 200,
      headers: { SID, TIMEOUT: `Second-${seconds}` },
    });

    const sid = headers.get("sid");
    if (sid !== undefined) {
      if (headers.has("callback") || headers.has("nt")) return { status: 400 };
      const known = this.#bySid.get(sid);
      if (known?.host !== subscriber.host || known.expires <= now) return { status: 412 };
      known.expires = expires;
      if (method === "SUBSCRIBE") return granted(sid);
      this.#bySid.delete(sid);
      return { status: 200 };
    }

    if (method !== "SUBSCRIBE" || headers.get("nt")?.toLowerCase() !== "upnp:event") return { status: 412 };
    const callbacks = ownCallbacks(headers.get("callback") ?? "", subscriber.host);
    if (callbacks.length === 0) {
      this.#count("callbacksRefused");
      return { status: 412 };
    }
    if (!this.#makeRoom(subscriber.host)) return { status: 503 };
    const fresh = `uuid:${randomUUID()}`;
    this.#bySid.set(fresh, { ...subscriber, callbacks, expires, sequence: 0, told: {}, isBusy: false });
    this.#count("subscriptionsAdded");
    return granted(fresh);
  }

  /** An event for each subscriber whose variables differ from what it was last told. */
  due(now: number, variablesFor: (host: Ipv4) => Fields): Notification[] {
    const notifications: Notification[] = [];
    for (const [sid, subscription] of this.#bySid) {
      if (subscription.expires <= now) this.#bySid.delete(sid);
      else if (!subscription.isBusy) {
        const { host, service, version, told } = subscription;
        const values = variablesFor(host);
        const changes = entriesIn(version, service.variables)
          .filter(([name, { isEvented }]) => isEvented && values[name] !== told[name])
          .map(([name]) => element("e:property", textElements({ [name]: values[name] })));
        subscription.told = values;
        if (changes.length > 0) notifications.push(notify(sid, subscription, changes));
      }
    }
    return notifications;
  }

  /** Programs that crash leave subscriptions behind, so a host's oldest gives way to its newest. */
  #makeRoom(host: Ipv4): boolean {
    const own = [...this.#bySid].filter(([, subscription]) => subscription.host === host);
    if (own.length < MOST_PER_HOST && this.#bySid.size < MOST_IN_ALL) return true;
    this.#count("subscriptionsOverQuota");
    return own.length >= MOST_PER_HOST && this.#bySid.delete(own[0][0]);
  }
}

/** Any other address would let a host aim the gateway at a third party (CVE-2020-12695). */
function ownCallbacks(header: string, host: Ipv4): Callback[] {
  const urls = header.matchAll(/<http:\/\/([\d.]+)(?::(\d+))?(\/[!-;=?-~]{0,255})?>/gi);
  return [...urls].flatMap(([, address, portText = "80", path = "/"]) => {
    const port = parseDecimal(portText, 1, 65535);
    return address === formatIpv4(host) && port !== undefined ? [{ to: { address: host, port }, path }] : [];
  }).slice(0, MOST_CALLBACKS);
}

function notify(SID: string, subscription: Subscription, changes: readonly string[]): Notification {
  const body = XML_DECLARATION +
    element('e:propertyset xmlns:e="urn:schemas-upnp-org:event-1-0"', ...changes);
  const SEQ = subscription.sequence;
  // Only the first event is numbered 0.
  subscription.sequence = SEQ % 0xffffffff + 1;
  subscription.isBusy = true;
  return {
    attempts: subscription.callbacks.map(({ to, path }) => ({
      to,
      message: formatMessage(`NOTIFY ${path} HTTP/1.1`, {
        Host: formatEndpoint(to),
        "Content-Type": XML_TYPE,
        "Content-Length": Buffer.byteLength(body),
        Connection: "close",
        NT: "upnp:event",
        NTS: "upnp:propchange",
        SID,
        SEQ,
      }, body),
    })),
    finish: () => void (subscription.isBusy = false),
  };
}
