// A NAT64 that shares its host's address has two translations in a row: its own table, and then nftables.
import type { Address, Endpoint } from "../../ip/endpoint.ts";
import { hostPrefix, type Prefix } from "../../ip/prefix.ts";
import type { Backend, Existing, Forward, RemoteFilter } from "../../pcp/backend/backend.ts";
import type { NftablesBackend } from "../../pcp/backend/nftables.ts";
import { STAND_IN } from "../nat64/settings.ts";
import type { Inside, NaptBackend } from "./napt_backend.ts";

const between = ({ port }: Endpoint): Endpoint => ({ address: STAND_IN, port });

export class MasqueradedBackend implements Backend {
  readonly #table: NaptBackend;
  readonly #host: NftablesBackend;
  readonly #inside: Inside;

  constructor(table: NaptBackend, host: NftablesBackend, inside: Inside) {
    this.#table = table;
    this.#host = host;
    this.#inside = inside;
  }

  serves(host: Address): boolean {
    return this.#table.serves(host);
  }

  reaches(host: Address, remote: Prefix): boolean {
    return this.#table.reaches(host, remote);
  }

  externalAddress(): Address | undefined {
    return this.#host.externalAddress(STAND_IN);
  }

  existing(protocol: number, internal: Endpoint, remote: Endpoint | undefined): Existing | undefined {
    const [found, address] = [this.#table.existing(protocol, internal, remote), this.externalAddress()];
    return found && address !== undefined
      ? { ...found, external: { address, port: found.external.port } }
      : undefined;
  }

  portsAt(): ArrayLike<number> {
    return this.#table.portsAt(STAND_IN);
  }

  isFree(protocol: number, internal: Endpoint, external: Endpoint): boolean {
    return this.#table.isFree(protocol, internal, between(external)) &&
      this.#host.isFree(protocol, between(external), external);
  }

  add<F extends Forward>(forwards: readonly F[]): F[] {
    return this.#install("add", forwards);
  }

  load<F extends Forward>(forwards: readonly F[]): F[] {
    return this.#install("load", forwards);
  }

  refilter(forward: Forward, filters: readonly RemoteFilter[]): void {
    this.#table.refilter(innerOf(forward), filters);
  }

  remove(forwards: readonly Forward[]): void {
    this.#host.remove(forwards.map((forward) => this.#outerOf(forward)));
    this.#table.remove(forwards.map(innerOf));
  }

  #install<F extends Forward>(method: "add" | "load", forwards: readonly F[]): F[] {
    const here = forwards.filter(({ external }) => external.address === this.externalAddress());
    const inner = here.map(innerOf);
    const refused = new Set(this.#table[method](inner));
    const taken = new Set(here.filter((_, index) => !refused.has(inner[index])));
    try {
      this.#host[method]([...taken].map((forward) => this.#outerOf(forward)));
    } catch (error) {
      this.#table.remove([...taken].map(innerOf));
      throw error;
    }
    return forwards.filter((forward) => !taken.has(forward));
  }

  /** The table does the filtering. */
  #outerOf(forward: Forward): Forward {
    const { remote, external } = forward;
    const address = remote && this.#inside.remotesOf(hostPrefix(remote.address))?.address;
    return {
      ...forward,
      internal: between(external),
      filters: [],
      remote: remote && { address: address ?? 0, port: remote.port },
    };
  }
}

function innerOf(forward: Forward): Forward {
  return { ...forward, external: between(forward.external) };
}
