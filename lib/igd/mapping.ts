import { formatIpv4, type Ipv4 } from "../ip/address.ts";
import type { Refusal } from "./faults.ts";

/** Fewer than our own NAT has ports. */
export const MOST_MAPPINGS = 4096;

export type Protocol = "tcp" | "udp";

/** A mapping as a host asks for it. */
export interface Wish {
  readonly protocol: Protocol;
  /** 0 for any. */
  readonly externalPort: number;
  readonly host: Ipv4;
  readonly internalPort: number;
  /** As the host wrote it, which may be a name. Empty for any. */
  readonly remoteHost: string;
  readonly remoteAddress: Ipv4 | undefined;
  readonly description: string;
  /** When the lease ends, in milliseconds on the table's clock. Infinity for never. */
  readonly expires: number;
}

export interface Mapping extends Wish {
  /** With a NAT of our own, its external port, which the PCP server takes for the internal one. */
  readonly natPort: number | undefined;
}

export interface Quotas {
  readonly maxMappings: number;
  readonly maxMappingsPerHost: number;
}

export interface MappingStore {
  put(mapping: Mapping): void;
  delete(mapping: Mapping): void;
}

export interface Grant {
  readonly externalAddress: Ipv4;
  readonly externalPort: number;
}

/** What carries the mappings. It knows one by its protocol, host and internal port. */
export interface Upstream {
  /** Whether traffic passes a NAT of our own (RFC 6970 section 5.5). */
  readonly hasNat: boolean;
  /** Whether a program on the gateway has this port of the external address. */
  isGatewayPort(protocol: Protocol, port: number): boolean;
  /** Creates or prolongs a mapping, and keeps it up. If that is refused, what was there stays. */
  open(mapping: Mapping, needsExactPort: boolean): Promise<Grant | Refusal>;
  /** Takes up a stored mapping at the start, to be asked for until the server has it. */
  resume(mapping: Mapping): void;
  /** Learns what the server would grant, and leaves nothing behind. */
  probe(mapping: Mapping): Promise<Grant | Refusal>;
  /** Asks the server to delete a mapping. If that is refused, it is still kept up. */
  close(mapping: Mapping): Promise<Refusal | undefined>;
  /** Stops keeping a mapping up, without a word to the server. */
  forget(mapping: Mapping): void;
  /** The mapping's external address, while the server carries it. */
  addressOf(mapping: Mapping): Ipv4 | undefined;
}

export function describeMapping({ protocol, externalPort, host, internalPort }: Wish): string {
  return `${protocol} ${externalPort} to ${formatIpv4(host)}:${internalPort}`;
}

export function isRefusal(outcome: Grant | Refusal): outcome is Refusal {
  return "reason" in outcome;
}
