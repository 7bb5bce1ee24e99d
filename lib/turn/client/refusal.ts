import { invalidInput } from "../../base/errors.ts";
import type { Response } from "../../stun/client/client.ts";
import { describeError, StunFailure } from "../../stun/client/failure.ts";
import type { Target } from "../../stun/client/transport.ts";
import { ERROR_CODE } from "../../stun/wire/attributes.ts";
import type { Message } from "../../stun/wire/message.ts";

/** By error code (RFC 8656 section 7.4). */
const REMEDIES: Readonly<Record<number, string>> = {
  401: "Check the user name and password, and that REST credentials have not expired.",
  403:
    "The server's policy forbids it: see its allowed-peer-ip, denied-peer-ip and no-udp-relay, and whether it is draining.",
  420: "The server lacks a feature that was asked for; try without it.",
  431: "Check the password.",
  436: "Check the user name, and that REST credentials have not expired.",
  437: "The server has no such allocation, or still has an old one for this address. Try again.",
  440: "Ask for the other address family, or give the server a relay address of this one.",
  441: "Use the same user for every request of an allocation.",
  442: "Ask for the other kind of relay, or turn this one on at the server.",
  443: "Use a peer of the relay's address family.",
  446: "Close the other connection to that peer first.",
  447: "Check that the peer listens there, and that the server can reach it.",
  486: "End some of this user's allocations, or raise the server's quota.",
  500:
    "The server has a fault, perhaps with its user database, or in MS-TURN no relay to give. Try again later.",
  508: "The server has run out of ports or descriptors. Try again in a minute.",
};

/** An error response. */
export class TurnRefusal extends StunFailure {
  readonly status: number;

  /** `what` completes "refused ...". */
  constructor(target: Target, what: string, response: Message) {
    const status = response.get(ERROR_CODE)?.code ?? 0;
    super("rejected", target, `refused ${what}: ${describeError(response)}`, { remedy: REMEDIES[status] });
    this.status = status;
  }
}

export function successOf({ message }: Response, target: Target, what: string): Message {
  if (message.class === "success") return message;
  throw new TurnRefusal(target, what, message);
}

export function checkSize({ length }: Uint8Array, longest: number): void {
  if (length > longest) {
    throw invalidInput(`${length} bytes do not fit a datagram`, `Send at most ${longest}.`);
  }
}
