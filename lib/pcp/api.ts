import { checkRange, invalidInput, locate } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { formatAddress } from "../ip/endpoint.ts";
import { TCP, UDP } from "../ip/protocol.ts";
import { PcpClient } from "./client/client.ts";
import { failureOf } from "./client/failure.ts";
import { DEFAULT_LIFETIME, DEFAULT_TIMEOUT_MS, type Grant, newNonce } from "./client/mapping.ts";
import { HeldPorts } from "./client/held_ports.ts";
import { defaultServer, parseServer } from "./client/server_address.ts";
import { MAX_LIFETIME } from "./wire/constants.ts";

/** What to ask the gateway for. */
export interface MapPortOptions {
  /** The gateway's address, with a port if it is not 5351. By default, this host's default router. */
  readonly server?: string;
  /** The external port to suggest. The gateway may give another. */
  readonly externalPort?: number;
  /** How many consecutive ports to ask for (RFC 7753). The gateway may give fewer. */
  readonly portCount?: number;
  /** Asks that even ports map to even ones, as RTP needs. Only with `portCount`. */
  readonly parity?: boolean;
  /** The seconds for which the mapping outlives this program if it is not closed; 7200 by default. */
  readonly lifetime?: number;
  /** How long to wait for the gateway's answer; 10 seconds by default. */
  readonly timeoutMs?: number;
  /** Authenticates by RFC 7652, and then never falls back to plain PCP or NAT-PMP. It needs Bun. */
  readonly credentials?: {
    /** The user's name. */
    readonly user: string;
    /** Sent only inside TLS, once the gateway's certificate is verified. */
    readonly password: string;
    /** The PEM text of the only authorities that may vouch for the gateway. */
    readonly ca: string;
    /** A name that the gateway's certificate must have. */
    readonly serverName?: string;
  };
  /** Called when the address or the ports have changed, or a lost mapping is back. */
  onChange?(mapping: PortMapping): void;
  /** Called when a renewal is refused, or the mapping expires unrenewed. It is asked for again. */
  onLost?(error: Error): void;
}

/** A mapping that renews itself until it is closed. Its fields follow the latest grant. */
export interface PortMapping {
  /** The address that the world sends to. */
  readonly externalAddress: string;
  /** The port that the world sends to, or the first of them. */
  readonly externalPort: number;
  /** The port of this host that `externalPort` leads to. */
  readonly internalPort: number;
  /** How many consecutive ports are mapped. */
  readonly portCount: number;
  /** Deletes the mapping. Rejects if the gateway does not confirm that; it then expires by itself. */
  close(): Promise<void>;
}

/**
 * Has the gateway forward a port to this host, by PCP (RFC 6887) or else NAT-PMP. Nothing is stored. Rejects with a
 * `NatkitError`, whose code is `in-use` if a port set would overlap another mapping of this program.
 *
 * ```ts ignore
 * import { mapPort } from "natkit";
 *
 * const mapping = await mapPort("tcp", 8080);
 * console.log(`reachable at ${mapping.externalAddress}:${mapping.externalPort}`);
 * await mapping.close();
 * ```
 */
export async function mapPort(
  protocol: "tcp" | "udp",
  port: number,
  options: MapPortOptions = {},
): Promise<PortMapping> {
  const { externalPort = 0, portCount = 1, parity = false, server: named, onChange, onLost } = options;
  const { lifetime = DEFAULT_LIFETIME, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  if (protocol !== "tcp" && protocol !== "udp") {
    throw invalidInput(`${quote(String(protocol))} is not a protocol to map`, 'Give "tcp" or "udp".');
  }
  checkRange("port", port, 1, 0xffff);
  checkRange("externalPort", externalPort, 0, 0xffff);
  checkRange("portCount", portCount, parity ? 2 : 1, 0xffff);
  checkRange("lifetime", lifetime, 1, MAX_LIFETIME);
  checkRange("timeoutMs", timeoutMs, 1, 2 ** 31 - 1);
  const server = named === undefined ? await defaultServer() : locate("server", () => parseServer(named));
  const spec = {
    nonce: newNonce(),
    protocol: protocol === "tcp" ? TCP : UDP,
    internalPort: port,
    externalPort,
    lifetime,
    portSet: portCount > 1 ? { size: portCount, parity } : undefined,
  };

  const held = new HeldPorts(server, spec);
  const client = await PcpClient.open({ server, credentials: options.credentials, hearAnnouncements: true })
    .catch((error: unknown) => {
      held.release();
      throw error;
    });
  const outcome = await client.map(spec, timeoutMs, (event) => {
    if (event.kind === "granted" && event.changed) {
      held.follow(event.grant);
      Object.assign(mapping, fieldsOf(event.grant));
      onChange?.(mapping);
    }
    if (event.kind === "refused") onLost?.(failureOf(event, server));
    if (event.kind === "expired") onLost?.(failureOf({ kind: "no-answer" }, server));
  });
  if (outcome.kind !== "granted") {
    held.release();
    await client.close();
    throw failureOf(outcome, server);
  }
  held.follow(outcome.grant);
  const remove = async (): Promise<void> => {
    const deletion = await client.unmap(spec, timeoutMs);
    held.release();
    await client.close();
    if (deletion.kind !== "deleted") throw failureOf(deletion, server);
  };
  let closed: Promise<void> | undefined;
  const mapping: PortMapping = { ...fieldsOf(outcome.grant), close: () => closed ??= remove() };
  return mapping;
}

function fieldsOf({ external, internalPort, portCount }: Grant): Omit<PortMapping, "close"> {
  return {
    externalAddress: formatAddress(external.address),
    externalPort: external.port,
    internalPort,
    portCount,
  };
}
