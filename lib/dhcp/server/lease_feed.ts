// The softwires that a server has leased, followed through its lease file.
import type { Ipv6 } from "../../ip/address.ts";
import { isSame, type Lease, type Share } from "./lease.ts";
import type { Instant } from "./lease_file.ts";
import { LeaseReader } from "./lease_reader.ts";

/** An IPv4 lease whose client has named its end of the tunnel (RFC 8539). */
export type Softwire = Lease<Share> & { readonly peer: Ipv6 };

export class LeaseFeed {
  readonly #reader: LeaseReader;
  #byClient = new Map<string, Softwire>();
  /** No softwire ends before this. */
  #firstEnd = Infinity;
  #hasFile = false;

  constructor(path: string) {
    this.#reader = new LeaseReader(path);
  }

  get softwires(): Iterable<Softwire> {
    return this.#byClient.values();
  }

  get hasFile(): boolean {
    return this.#hasFile;
  }

  /** Returns whether a softwire began, moved or ended. A mere renewal is none of these. */
  read(at: Instant): boolean {
    const news = this.#reader.read([4], at);
    this.#hasFile = news !== undefined;
    if (news === undefined) return false;
    const before = this.#byClient;
    if (news.isWhole) this.#byClient = new Map();
    let hasChanged = false;
    for (const lease of news.leases) {
      const old = before.get(lease.client);
      if (isSoftwire(lease) && lease.expires > at.now) {
        hasChanged ||= !old || old.peer !== lease.peer || !isSame(old.holding, lease.holding);
        this.#byClient.set(lease.client, lease);
        this.#firstEnd = Math.min(this.#firstEnd, lease.expires);
      } else if (this.#byClient.delete(lease.client)) hasChanged = true;
    }
    return hasChanged || this.#byClient.size !== before.size;
  }

  /** Ends those that have run out, which a server that is down cannot. Returns whether there were any. */
  expire(now: number): boolean {
    if (now < this.#firstEnd) return false;
    const count = this.#byClient.size;
    this.#firstEnd = Infinity;
    for (const { client, expires } of this.#byClient.values()) {
      if (expires <= now) this.#byClient.delete(client);
      else this.#firstEnd = Math.min(this.#firstEnd, expires);
    }
    return this.#byClient.size < count;
  }

  close(): void {
    this.#reader.close();
  }
}

function isSoftwire(lease: Lease): lease is Softwire {
  return lease.state === "bound" && lease.holding.family === 4 && lease.peer !== undefined;
}
