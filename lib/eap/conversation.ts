// What EAP offers its lower layer (RFC 3748 section 3). There is one object per conversation. The lower layer is
// reliable and calls `receive` once at a time. Its promise never rejects and always settles, also after `close`.

/** What the authenticator does about one EAP-Response. */
export type AuthenticatorStep =
  | { kind: "request"; packet: Uint8Array }
  /** `packet` is the EAP-Success. `user` is the name that was authenticated, never an unverified outer identity. */
  | { kind: "success"; packet: Uint8Array; msk: Uint8Array; user: string }
  /** `packet` is the EAP-Failure. `reason` is for the operator, and holds no secret and no text from the peer. */
  | { kind: "failure"; packet: Uint8Array; reason: string }
  /** The packet changed nothing, and the last request still stands. */
  | { kind: "discard"; reason: string };

export interface EapAuthenticator {
  /** The first EAP-Request. It is cheap, as anybody can ask for it. */
  start(): Uint8Array;
  receive(packet: Uint8Array): Promise<AuthenticatorStep>;
  /** Abandons the conversation. Success and failure release everything too, and closing again is harmless. */
  close(): void;
}

/** What the peer does about one EAP-Request, EAP-Success or EAP-Failure. */
export type PeerStep =
  | { kind: "response"; packet: Uint8Array }
  | { kind: "success"; msk: Uint8Array }
  /** `packet`, if there is one, is a last EAP-Response that tells the server. `reason` is for the user. */
  | { kind: "failure"; reason: string; packet?: Uint8Array }
  /** The packet changed nothing. */
  | { kind: "discard"; reason: string };

export interface EapPeer {
  receive(packet: Uint8Array): Promise<PeerStep>;
  /** Abandons the conversation. Success and failure release everything too, and closing again is harmless. */
  close(): void;
}
