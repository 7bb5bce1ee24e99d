// What a port-mapping service needs of the NAT or firewall that it controls.
import { type Address, type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";
import type { Prefix } from "../../ip/prefix.ts";

/** Remote hosts that may send to a mapping. Port 0 is any port. */
export interface RemoteFilter {
  readonly prefix: Prefix;
  readonly port: number;
}

/** A run of TCP or UDP ports, carried in both directions. Remote addresses are as the internal host sees them. */
export interface Forward {
  readonly protocol: number;
  /** The first port of the run. */
  readonly internal: Endpoint;
  /** A pinhole's is the same as `internal`. */
  readonly external: Endpoint;
  readonly portCount: number;
  /** No two alike. When empty, anyone may send. */
  readonly filters: readonly RemoteFilter[];
  /** Makes it one port, for this remote end alone (PEER). */
  readonly remote?: Endpoint;
}

/** A translation that the device made by itself, or that its operator set up. */
export interface Existing {
  readonly external: Endpoint;
  readonly isStatic: boolean;
}

/**
 * The caller keeps the list of forwards, and sees to it that no two without a `remote` share a port on either
 * side. A method that throws has changed nothing.
 */
export interface Backend {
  /** Whether mappings may lead to this host. */
  serves(host: Address): boolean;
  /** Whether the host can talk to such remote addresses through this device. */
  reaches(host: Address, remote: Prefix): boolean;
  /** Where the host's new mappings go: its own address for pinholes, and undefined while the uplink is down. */
  externalAddress(host: Address): Address | undefined;
  /** With `remote`, that of the running flow or else a static one. Without, the one for every remote end. */
  existing(protocol: number, internal: Endpoint, remote: Endpoint | undefined): Existing | undefined;
  /** For a device that has only some ports of an address: those, in order. */
  portsAt?(address: Address): ArrayLike<number>;
  /** Whether the device has this port to give, and no other use for it. */
  isFree(protocol: number, internal: Endpoint, external: Endpoint): boolean;
  /** Returns those that it cannot carry, such as ones at an address that it does not have. */
  add<F extends Forward>(forwards: readonly F[]): F[];
  /**
   * The same, in place of all that it carries. For the start, and after a change of its settings. `dropped` are
   * those left out, whose flows in the kernel may have outlived an earlier run.
   */
  load<F extends Forward>(forwards: readonly F[], dropped?: readonly Forward[]): F[];
  /** Gives a forward that it carries new filters, which also apply to running flows. */
  refilter(forward: Forward, filters: readonly RemoteFilter[]): void;
  /** Also ends the flows that they let through. */
  remove(forwards: readonly Forward[]): void;
}

/** No two forwards have the same one. */
export function nameOfForward({ protocol, internal, remote }: Forward): string {
  return `${protocol} ${formatEndpoint(internal)} ${remote ? formatEndpoint(remote) : ""}`;
}

export function offsetPort({ address, port }: Endpoint, offset: number): Endpoint {
  return { address, port: port + offset };
}

/** A forward for each port of a run. */
export function singlePorts(forward: Forward): Forward[] {
  const { protocol, internal, external, portCount, filters, remote } = forward;
  return Array.from({ length: portCount }, (_, offset) => ({
    protocol,
    internal: offsetPort(internal, offset),
    external: offsetPort(external, offset),
    portCount: 1,
    filters,
    remote,
  }));
}
