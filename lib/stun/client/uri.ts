// RFC 7064 and RFC 7065, and the bare forms that people type.
import { domainToASCII } from "node:url";
import { invalidInput } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { type Address, isUnicast, splitHostPort, tryParseAddress } from "../../ip/endpoint.ts";
import type { Protocol } from "./transport.ts";

export const DEFAULT_PORT = 3478;
export const DEFAULT_SECURE_PORT = 5349;

export interface ServerUri {
  readonly service: "stun" | "turn";
  /** Whether the scheme is `stuns` or `turns`. */
  readonly secure: boolean;
  /** A domain name in ASCII and lower case, or an address without brackets. */
  readonly host: string;
  /** Set when the host is an address. */
  readonly address: Address | undefined;
  readonly port: number | undefined;
  /** From `?transport=`. */
  readonly transport: "udp" | "tcp" | undefined;
}

const DOMAIN_NAME = /^(?=.{1,254}$)(?:[\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?$/;

export function isDomainName(text: string): boolean {
  return DOMAIN_NAME.test(text);
}

/** Parses `host`, `host:port`, `[v6]:port`, or a URI of this service. */
export function parseServerUri(text: string, service: ServerUri["service"]): ServerUri {
  const refuse = (fault: string, remedy?: string): never => {
    throw invalidInput(
      `${quote(text)} ${fault}`,
      remedy ?? `Write HOST, HOST:PORT, [IPV6]:PORT, ${service}:HOST[:PORT] or ${service}s:HOST[:PORT].`,
    );
  };
  // A host that is called "stun" can be followed by a port. The slashes are a common slip, and harmless.
  const [, scheme = service, rest, query] =
    /^(?:((?:stun|turn)s?(?=:(?!\d+$))|[a-z]+(?=:\/\/)):(?:\/\/)?)?([^?]*?)\/?(?:\?(.*))?$/is.exec(
      text.trim(),
    ) ??
      [];
  const secure = scheme.toLowerCase() === `${service}s`;
  if (!secure && scheme.toLowerCase() !== service) refuse(`is not a ${service}: or ${service}s: URI`);
  const transport = (["udp", "tcp"] as const).find((name) => query?.toLowerCase() === `transport=${name}`);
  if (query !== undefined && !transport) {
    refuse("has an unknown query", "Use ?transport=udp or ?transport=tcp, or leave it out.");
  }
  if (rest.includes("@")) {
    throw invalidInput(`a ${service}: URI cannot hold a user name or password`, "Give them with --user.");
  }

  const { host: written, port } = splitHostPort(rest);
  const address = tryParseAddress(written);
  // Only for other scripts: it would also read "10.1" as an address.
  const host = /[^ -~]/.test(written) ? domainToASCII(written) : written.toLowerCase();
  if (address === undefined && !isDomainName(host)) refuse("is not a host name or an IP address");
  if (address !== undefined && !isUnicast(address)) refuse("is not the address of one host");
  if (address !== undefined && secure && service === "stun") {
    refuse(
      "has an address where TLS needs a name (RFC 8489 section 8.1)",
      "Use the name in the certificate.",
    );
  }
  return { service, secure, host, address, port, transport };
}

/** The protocol that a URI asks for: UDP, or TLS under a secure scheme, unless it names a transport. */
export function protocolOf({ secure, transport }: ServerUri): Protocol {
  return secure ? (transport === "udp" ? "dtls" : "tls") : transport ?? "udp";
}

/** The host and port as a person would write them. */
export function formatServer({ host, port }: ServerUri): string {
  return port === undefined ? host : `${host.includes(":") ? `[${host}]` : host}:${port}`;
}
