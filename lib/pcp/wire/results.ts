/** RFC 6887 section 7.4, and RFC 7652 section 7. */
export const RESULT = {
  SUCCESS: 0,
  UNSUPP_VERSION: 1,
  NOT_AUTHORIZED: 2,
  MALFORMED_REQUEST: 3,
  UNSUPP_OPCODE: 4,
  UNSUPP_OPTION: 5,
  MALFORMED_OPTION: 6,
  NETWORK_FAILURE: 7,
  NO_RESOURCES: 8,
  UNSUPP_PROTOCOL: 9,
  USER_EX_QUOTA: 10,
  CANNOT_PROVIDE_EXTERNAL: 11,
  ADDRESS_MISMATCH: 12,
  EXCESSIVE_REMOTE_PEERS: 13,
  INITIATION: 14,
  AUTHENTICATION_REQUIRED: 15,
  AUTHENTICATION_FAILED: 16,
  AUTHENTICATION_SUCCEEDED: 17,
  AUTHORIZATION_FAILED: 18,
  SESSION_TERMINATED: 19,
  UNKNOWN_SESSION_ID: 20,
  DOWNGRADE_ATTACK_DETECTED: 21,
  AUTHENTICATION_REQUEST: 22,
  AUTHENTICATION_REPLY: 23,
} as const;

export type ResultName = keyof typeof RESULT;

export interface Explanation {
  /** Completes "the server refused: ...". */
  readonly meaning: string;
  readonly remedy: string;
}

const EXPLANATIONS: Partial<Record<ResultName, readonly [meaning: string, remedy: string]>> = {
  UNSUPP_VERSION: [
    "it does not speak PCP version 2",
    "Turn on PCP in the gateway's settings, or update its firmware.",
  ],
  NOT_AUTHORIZED: [
    "its policy forbids this, or another program holds the mapping",
    "Try a port above 1023, allow this host in the gateway's settings, or wait for the other mapping to expire.",
  ],
  MALFORMED_REQUEST: [
    "it found the request invalid",
    "Ask for one TCP or UDP port, which every server understands.",
  ],
  UNSUPP_OPCODE: [
    "it does not offer this kind of request",
    "Ask for an inbound mapping (MAP), which every server offers.",
  ],
  UNSUPP_OPTION: [
    "it does not offer an option of the request, or not to this host",
    "Leave out the third party, the filters or the demand for an exact port.",
  ],
  MALFORMED_OPTION: [
    "it found an option of the request invalid",
    "Check the third party, the filters and the port set, or leave them out.",
  ],
  NETWORK_FAILURE: [
    "it has no usable external address",
    "Check that the gateway is online, and not itself behind a NAT; then try again.",
  ],
  NO_RESOURCES: [
    "it cannot make the mapping now",
    "Try again in a minute, or delete mappings you no longer need.",
  ],
  UNSUPP_PROTOCOL: ["it does not map this protocol", "Ask for TCP or UDP."],
  USER_EX_QUOTA: [
    "this host has used up its share of mappings",
    "Delete mappings you no longer need, or raise the gateway's quota.",
  ],
  CANNOT_PROVIDE_EXTERNAL: [
    "the external port or address is taken or not allowed",
    "Ask for another external port, or let the server choose.",
  ],
  ADDRESS_MISMATCH: [
    "another NAT stands between this host and the server",
    "Ask the nearest gateway, or put that gateway in bridge mode.",
  ],
  EXCESSIVE_REMOTE_PEERS: ["it cannot hold that many filters", "Use fewer filters, with shorter prefixes."],
  AUTHENTICATION_REQUIRED: [
    "it serves only users who authenticate",
    "Give --user NAME:PASSWORD, and with --ca FILE the certificate of the server's authority.",
  ],
  AUTHENTICATION_FAILED: [
    "it did not accept the name and password",
    "Check the name and the password. The server's log has the reason.",
  ],
  AUTHORIZATION_FAILED: ["it knows the user, but does not allow this", "Ask the server's operator."],
  DOWNGRADE_ATTACK_DETECTED: [
    "its list of algorithms was changed on the way here",
    "Find what alters packets between this host and the server.",
  ],
};

const NAMES = new Map<number, ResultName>(
  (Object.keys(RESULT) as ResultName[]).map((name) => [RESULT[name], name]),
);

/** The RFC's name, or `RESULT_` and the number. */
export function resultName(result: number): string {
  return NAMES.get(result) ?? `RESULT_${result}`;
}

export function explainError(result: number): Explanation {
  const name = NAMES.get(result);
  const [meaning, remedy] = (name && EXPLANATIONS[name]) ??
    ["it gave a reason that natkit does not know", "Look the code up in IANA's list of PCP result codes."];
  return { meaning, remedy };
}

const DENIALS: readonly number[] = [
  RESULT.NOT_AUTHORIZED,
  RESULT.AUTHENTICATION_REQUIRED,
  RESULT.AUTHENTICATION_FAILED,
  RESULT.AUTHORIZATION_FAILED,
];

/** Whether the fault is in who asks, and not in what for. */
export function isDenial(result: number | undefined): boolean {
  return result !== undefined && DENIALS.includes(result);
}

const SHORT_LIVED: readonly number[] = [
  RESULT.NETWORK_FAILURE,
  RESULT.NO_RESOURCES,
  RESULT.USER_EX_QUOTA,
  RESULT.CANNOT_PROVIDE_EXTERNAL,
  RESULT.AUTHENTICATION_REQUIRED,
  RESULT.AUTHENTICATION_FAILED,
  RESULT.UNKNOWN_SESSION_ID,
  RESULT.DOWNGRADE_ATTACK_DETECTED,
];

/** The seconds for which an error should be said to hold. The RFCs leave it open from CANNOT_PROVIDE_EXTERNAL on. */
export function errorLifetime(result: number): number {
  return SHORT_LIVED.includes(result) ? 30 : 1800;
}
