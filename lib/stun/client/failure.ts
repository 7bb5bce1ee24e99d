import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { formatEndpoint } from "../../ip/endpoint.ts";
import { ERROR_CODE, UNKNOWN_ATTRIBUTES } from "../wire/attributes.ts";
import type { Message } from "../wire/message.ts";
import type { Target } from "./transport.ts";

const REMEDIES = {
  timeout: "Check the address and port, and that no firewall drops the traffic.",
  unreachable: "Check the address and port, and that the server is running.",
  local: "Choose an address of this host and a free port.",
  closed: "Check that the port serves this protocol.",
  certificate: "Use the name that the certificate is for, or trust its issuer with --ca.",
  integrity: "Check the user name and password.",
  "bid-down": "Something on the path may be tampering with the exchange. Use TLS.",
  malformed: "Use another server, or report it to this one's operator.",
  rejected: "Check the request against what the server allows.",
  redirect: "Report it to the server's operator.",
} as const;

export type FailureKind = keyof typeof REMEDIES;

/** Why an exchange with a server gave no usable answer. */
export class StunFailure extends NatkitError {
  readonly kind: FailureKind;

  /** `fault` continues a sentence that starts with the server. */
  constructor(
    kind: FailureKind,
    target: Target,
    fault: string,
    options?: ErrorOptions & { remedy?: string },
  ) {
    super("failed", `${describeTarget(target)} ${fault}`, options?.remedy ?? REMEDIES[kind], options);
    this.kind = kind;
  }
}

export function describeTarget({ endpoint, protocol }: Target): string {
  return `${formatEndpoint(endpoint)} (${protocol.toUpperCase()})`;
}

const SOCKET_FAULTS: Readonly<Record<string, readonly [FailureKind, string]>> = {
  ECONNREFUSED: ["unreachable", "refuses the traffic: nothing listens there, or a firewall rejects it"],
  EHOSTUNREACH: ["unreachable", "is unreachable"],
  ENETUNREACH: ["unreachable", "is unreachable: there is no route to it"],
  EAFNOSUPPORT: ["unreachable", "is unreachable: this host lacks that address family"],
  EPERM: ["unreachable", "is unreachable: this host's firewall forbids it"],
  EACCES: ["local", "cannot be asked: permission denied"],
  EADDRINUSE: ["local", "cannot be asked: the local port is in use"],
  EADDRNOTAVAIL: ["local", "cannot be asked: this host has no such address to send from"],
  ETIMEDOUT: ["timeout", "does not answer"],
  ECONNRESET: ["closed", "closed the connection"],
};

export function socketFailure(target: Target, cause: unknown): StunFailure {
  const [kind, fault] = SOCKET_FAULTS[systemCode(cause) ?? ""] ?? ["closed", `failed: ${messageOf(cause)}`];
  return new StunFailure(kind, target, fault, { cause });
}

/** An error response's code and reason, and the attributes it did not know. */
export function describeError(response: Message): string {
  const status = response.get(ERROR_CODE);
  const unknown = response.get(UNKNOWN_ATTRIBUTES) ?? [];
  return (status ? `${status.code} ${quote(status.reason)}` : "an error without a code") +
    (unknown.length > 0 ? ` for ${formatTypes(unknown.slice(0, 16))}` : "");
}

export function formatTypes(types: readonly number[]): string {
  return types.map((type) => `0x${type.toString(16).padStart(4, "0")}`).join(", ");
}
