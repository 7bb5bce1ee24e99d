// Real EAP-TTLS for a client. It is loaded only for one that has credentials, as TLS is heavy.
import type { EapPeer } from "../../eap/conversation.ts";
import { createTtlsPeer } from "../../eap/ttls_peer.ts";
import type { Credentials } from "../client/client.ts";
import { EAP_MTU } from "./channel.ts";
import type { Login } from "./client_session.ts";

/** Throws now if the credentials or the runtime will not do. */
export function loginOf(credentials: Credentials): Login {
  const newPeer = (): EapPeer => createTtlsPeer({ ...credentials, largestPacket: EAP_MTU });
  newPeer().close();
  return { newPeer, realm: /@([^@]+)$/.exec(credentials.user)?.[1] };
}
