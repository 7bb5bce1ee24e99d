// Asking a server to send its answer to another of our own mappings.
import type { Endpoint } from "../../ip/endpoint.ts";
import { field } from "../wire/attribute.ts";
import { type Change, CHANGE_REQUEST, RESPONSE_ADDRESS, RESPONSE_PORT } from "../wire/attributes.ts";
import type { UdpSocket } from "./network.ts";
import type { Contact } from "./roster.ts";
import type { Session } from "./session.ts";

export interface Mapped {
  readonly socket: UdpSocket;
  readonly mapped: Endpoint;
}

/** Asks from `sender`, and returns where the answer came from if it reached `receiver` through its mapping. */
export async function steer(
  session: Session,
  { server, binding, waitMs }: Contact,
  sender: UdpSocket,
  receiver: Mapped,
  change?: Change,
): Promise<Endpoint | undefined> {
  const answer = await session.ask(sender, server, {
    waitMs,
    fields: [
      // RFC 5780 section 7.5, or RFC 3489 section 11.2.2.
      binding.isClassic
        ? field(RESPONSE_ADDRESS, receiver.mapped)
        : field(RESPONSE_PORT, receiver.mapped.port),
      field(CHANGE_REQUEST, change),
    ],
  });
  return answer?.binding && answer.on === receiver.socket ? answer.from : undefined;
}
