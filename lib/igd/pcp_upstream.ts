// Carries the mappings by PCP: for third parties (RFC 6970 section 5.4), or behind a NAT of our own (5.5).
import { createHmac } from "node:crypto";
import type { Ipv4 } from "../ip/address.ts";
import { type Address, type Endpoint, formatEndpoint } from "../ip/endpoint.ts";
import { ipv4Prefix } from "../ip/prefix.ts";
import { TCP, UDP } from "../ip/protocol.ts";
import type { Backend, Forward, RemoteFilter } from "../pcp/backend/backend.ts";
import type { NoAnswer, PcpClient } from "../pcp/client/client.ts";
import type { MappingEvent, MappingSpec, Refused } from "../pcp/client/mapping.ts";
import { MAX_LIFETIME, NONCE_BYTES } from "../pcp/wire/constants.ts";
import { explainError, RESULT, resultName } from "../pcp/wire/results.ts";
import { log } from "../service/log.ts";
import type { Count } from "./counters.ts";
import type { Refusal } from "./faults.ts";
import {
  describeMapping,
  type Grant,
  isRefusal,
  type Mapping,
  type Protocol,
  type Upstream,
} from "./mapping.ts";

/** Long enough for PCP's first retransmission, and short of the 5 seconds that miniupnpc waits. */
const PATIENCE_MS = 4000;
const PROTOCOLS = { tcp: TCP, udp: UDP } as const;
const OFFLINE: Refusal = { result: undefined, reason: "there is no route to the PCP server" };

export type Client = Pick<PcpClient, "source" | "map" | "hold" | "unmap" | "forget" | "close">;
export type Nat = Pick<Backend, "externalAddress" | "isFree" | "add" | "load" | "remove">;

export interface UpstreamParts {
  readonly server: Endpoint;
  readonly nonceKey: Uint8Array;
  readonly nat: Nat | undefined;
  readonly count: Count;
  now(): number;
}

interface Held {
  mapping: Mapping;
  needsExactPort: boolean;
  /** What the server last granted, and until when. */
  carried?: { readonly address: Ipv4; readonly until: number };
}

const keyOf = ({ protocol, host, internalPort }: Mapping): string => `${protocol} ${host} ${internalPort}`;

function filtersOf({ remoteAddress }: Mapping): RemoteFilter[] {
  return remoteAddress === undefined ? [] : [{ prefix: ipv4Prefix(remoteAddress, 32), port: 0 }];
}

export class PcpUpstream implements Upstream {
  readonly hasNat: boolean;
  readonly #parts: UpstreamParts;
  readonly #held = new Map<string, Held>();
  #client: Client | undefined;

  constructor(parts: UpstreamParts) {
    this.#parts = parts;
    this.hasNat = parts.nat !== undefined;
  }

  /** The address that requests leave from, if there is one. */
  get source(): Address | undefined {
    return this.#client?.source;
  }

  /** Takes a client for a new address of the gateway, or none, and asks for every mapping again (section 5.10). */
  use(client: Client | undefined): Promise<void> | undefined {
    const old = this.#client;
    this.#client = client;
    const closed = old?.close();
    this.#parts.nat?.load([...this.#held.values()].map(({ mapping }) => this.#forwardOf(mapping)));
    for (const held of this.#held.values()) {
      held.carried = undefined;
      this.#keepUp(held);
    }
    return closed;
  }

  isGatewayPort(protocol: Protocol, port: number): boolean {
    const end = { address: 0, port };
    return this.#parts.nat?.isFree(PROTOCOLS[protocol], end, end) === false;
  }

  addressOf(mapping: Mapping): Ipv4 | undefined {
    const carried = this.#held.get(keyOf(mapping))?.carried;
    return carried && carried.until > this.#parts.now() ? carried.address : undefined;
  }

  async open(mapping: Mapping, needsExactPort: boolean): Promise<Grant | Refusal> {
    const old = this.#held.get(keyOf(mapping));
    const held: Held = { mapping, needsExactPort };
    const outcome = await this.#ask(held);
    if (isRefusal(outcome)) {
      if (old) this.#keepUp(old);
      // The server may have granted it, and only its answer been lost.
      else if (outcome.result === undefined) void this.#client?.unmap(this.#specOf(held), PATIENCE_MS);
      return outcome;
    }
    try {
      if (!old) this.#parts.nat?.add([this.#forwardOf(mapping)]);
    } catch (error) {
      await this.#unmap(held);
      throw error;
    }
    // The host has been told this port, and cannot be told another.
    held.mapping = { ...mapping, externalPort: outcome.externalPort };
    held.needsExactPort = true;
    this.#held.set(keyOf(mapping), held);
    return outcome;
  }

  resume(mapping: Mapping): void {
    this.#held.set(keyOf(mapping), { mapping, needsExactPort: true });
  }

  async probe(mapping: Mapping): Promise<Grant | Refusal> {
    const held = { mapping, needsExactPort: mapping.externalPort !== 0 };
    const outcome = await this.#ask(held);
    if (!isRefusal(outcome)) await this.#unmap(held);
    return outcome;
  }

  async close(mapping: Mapping): Promise<Refusal | undefined> {
    const held = this.#held.get(keyOf(mapping));
    const refusal = await this.#unmap(held ?? { mapping, needsExactPort: true });
    if (!refusal) this.forget(mapping);
    else if (held) this.#keepUp(held);
    return refusal;
  }

  forget(mapping: Mapping): void {
    const held = this.#held.get(keyOf(mapping));
    if (held === undefined) return;
    this.#client?.forget(this.#specOf(held));
    this.#held.delete(keyOf(mapping));
    if (this.#client) this.#parts.nat?.remove([this.#forwardOf(mapping)]);
  }

  async #ask(held: Held): Promise<Grant | Refusal> {
    const outcome = await this.#client?.map(
      this.#specOf(held),
      PATIENCE_MS,
      (event) => this.#hear(held, event),
    );
    if (outcome?.kind !== "granted") return this.#refusalOf(outcome);
    const { external: { address, port }, lifetime } = outcome.grant;
    if (typeof address !== "number" || port === 0) {
      await this.#unmap(held);
      return { result: RESULT.SUCCESS, reason: "the PCP server granted no IPv4 address and port" };
    }
    held.carried = { address, until: this.#parts.now() + lifetime * 1000 };
    return { externalAddress: address, externalPort: port };
  }

  async #unmap(held: Held): Promise<Refusal | undefined> {
    const outcome = await this.#client?.unmap(this.#specOf(held), PATIENCE_MS);
    return outcome?.kind === "deleted" ? undefined : this.#refusalOf(outcome);
  }

  #keepUp(held: Held): void {
    this.#client?.hold(this.#specOf(held), (event) => this.#hear(held, event));
  }

  /** What follows the first answer is not passed on to the host (section 5.9). */
  #hear(held: Held, event: MappingEvent): void {
    const { mapping, carried } = held;
    const { now, count } = this.#parts;
    if (event.kind === "granted") {
      const { external: { address, port }, lifetime } = event.grant;
      if (typeof address === "number" && port === mapping.externalPort) {
        held.carried = { address, until: now() + lifetime * 1000 };
        if (address !== carried?.address) {
          log.info`${describeMapping(mapping)} is carried at ${formatEndpoint({ address, port })}`;
        }
        return;
      }
      // The host cannot be told of the new port, and a server moves no mapping on request.
      this.#unmap(held).then(() => this.#held.get(keyOf(mapping)) === held && this.#keepUp(held));
    }
    held.carried = undefined;
    const reason = event.kind === "refused"
      ? this.#refusalOf(event).reason
      : `the PCP server ${event.kind === "granted" ? "moved it to another port" : "did not renew it"}`;
    if (mapping.expires <= now()) return;
    if (carried) count("mappingsLost");
    if (carried || event.kind === "refused") {
      log.warn`${describeMapping(mapping)} carries no traffic: ${reason}`;
    }
  }

  #refusalOf(outcome: Refused | NoAnswer | undefined): Refusal {
    if (outcome === undefined) return OFFLINE;
    const { server, count } = this.#parts;
    count(outcome.kind === "refused" ? "pcpRefusals" : "pcpTimeouts");
    if (outcome.kind === "no-answer") {
      return { result: undefined, reason: `the PCP server at ${formatEndpoint(server)} did not answer` };
    }
    const { result, reason } = outcome;
    if (reason !== undefined) {
      return { result, reason: `authentication with the PCP server failed: ${reason}` };
    }
    const hint = !this.hasNat && (result === RESULT.UNSUPP_OPTION || result === RESULT.NOT_AUTHORIZED)
      ? ". It must allow THIRD_PARTY from this gateway; if this gateway masquerades, add --external"
      : "";
    return {
      result,
      reason: `the PCP server said ${resultName(result)}: ${explainError(result).meaning}${hint}`,
    };
  }

  /** The client reads it for each request, so a renewal asks for only what is left of the lease. */
  #specOf(held: Held): MappingSpec {
    const { mapping } = held;
    const { server, nonceKey, now } = this.#parts;
    const internalPort = mapping.natPort ?? mapping.internalPort;
    const thirdParty = this.hasNat || mapping.host === this.source ? undefined : mapping.host;
    // Derived, so that a mapping granted just before a crash is still ours to renew or delete.
    const name = `${formatEndpoint(server)} ${mapping.protocol} ${thirdParty ?? "own"} ${internalPort}`;
    return {
      nonce: createHmac("sha256", nonceKey).update(name).digest().subarray(0, NONCE_BYTES),
      protocol: PROTOCOLS[mapping.protocol],
      internalPort,
      thirdParty,
      filters: mapping.remoteAddress === undefined ? undefined : filtersOf(mapping),
      get externalPort() {
        return held.mapping.externalPort;
      },
      get preferFailure() {
        return held.needsExactPort;
      },
      get lifetime() {
        return Math.max(1, Math.min(Math.ceil((mapping.expires - now()) / 1000), MAX_LIFETIME));
      },
    };
  }

  #forwardOf(mapping: Mapping): Forward {
    const { protocol, host, internalPort, natPort = internalPort } = mapping;
    return {
      protocol: PROTOCOLS[protocol],
      internal: { address: host, port: internalPort },
      external: { address: this.#parts.nat?.externalAddress(host) ?? 0, port: natPort },
      portCount: 1,
      filters: filtersOf(mapping),
    };
  }
}
