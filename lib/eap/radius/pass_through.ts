// An authenticator that leaves the method and the decision to a RADIUS server (RFC 3579).
//
// The name that the server checks is inside the tunnel, so only its Access-Accept can tell us who the user is.
// Servers echo the outer identity there unless told otherwise, and a peer can claim any. So the server is always
// given "anonymous" in its place: any other name that comes back is then the server's own word.
import { Buffer, isUtf8 } from "node:buffer";
import { Authenticator, type EapServer, type Verdict } from "../authenticator.ts";
import type { EapAuthenticator } from "../conversation.ts";
import {
  ANONYMOUS,
  decodeEap,
  EAP_TYPE,
  encodeEap,
  TYPED_HEADER_BYTES,
  type TypedPacket,
} from "../packet.ts";
import { checkLargestPacket } from "../ttls_framing.ts";
import type { RadiusClient } from "./client.ts";
import { ATTRIBUTE, type Attribute, joinEap, splitEap, valuesOf } from "./packet.ts";

/** FreeRADIUS fills Framed-MTU with TLS data, and puts the EAP and TTLS headers on top. */
const MTU_MARGIN = 10;

export interface PassThroughSettings {
  readonly client: Pick<RadiusClient, "request">;
  readonly largestPacket: number;
  /** More than `largestPacket`, for a lower layer that can split what a server sends in spite of Framed-MTU. */
  readonly largestRelayed?: number;
  /** The peer's address, for the server's log and policy. */
  readonly callingStation?: string | undefined;
}

export function createPassThrough(settings: PassThroughSettings): EapAuthenticator {
  checkLargestPacket(settings.largestPacket);
  return new Authenticator(new PassThrough(settings));
}

class PassThrough implements EapServer {
  readonly #settings: PassThroughSettings;
  readonly #closing = new AbortController();
  /** From the last challenge, to be sent back unchanged (RFC 2865 section 5.24). */
  #state: Uint8Array | undefined;

  constructor(settings: PassThroughSettings) {
    this.#settings = settings;
  }

  async decide(response: TypedPacket): Promise<Verdict> {
    const outcome = await this.#settings.client.request(this.#attributesFor(response), this.#closing.signal);
    // RFC 3579 section 2.6.3: the RADIUS code decides, whatever EAP packet comes with it.
    switch (outcome.kind) {
      case "unanswered":
        // Section 2.1 forbids making up an EAP-Failure for a timeout. The lower layer ends the conversation.
        return { kind: "discard", reason: outcome.reason };
      case "reject":
        return failure("the RADIUS server refused the client");
      case "challenge":
        return this.#relay(outcome.attributes);
      case "accept": {
        const [msk, user] = [outcome.msk, userIn(outcome.attributes)];
        if (msk === undefined) return failure("the RADIUS server accepted, but sent no MS-MPPE keys");
        if (user !== undefined) return { kind: "success", msk, user };
        return failure(
          "the RADIUS server accepted, but named no user: have it send the inner name as User-Name",
        );
      }
    }
  }

  close(): void {
    this.#closing.abort();
  }

  #attributesFor(response: TypedPacket): Attribute[] {
    const { largestPacket, callingStation } = this.#settings;
    const [anonymous, mtu] = [Buffer.from(ANONYMOUS), largestPacket - MTU_MARGIN];
    return [
      { type: ATTRIBUTE.userName, value: anonymous },
      { type: ATTRIBUTE.nasIdentifier, value: Buffer.from("natkit") },
      { type: ATTRIBUTE.framedMtu, value: Uint8Array.of(0, 0, mtu >> 8, mtu) },
      // RFC 4372 section 2.1: a zero byte asks for it.
      { type: ATTRIBUTE.chargeableUserIdentity, value: Uint8Array.of(0) },
      ...callingStation ? [{ type: ATTRIBUTE.callingStationId, value: Buffer.from(callingStation) }] : [],
      ...this.#state ? [{ type: ATTRIBUTE.state, value: this.#state }] : [],
      ...splitEap(
        encodeEap(response.type === EAP_TYPE.identity ? { ...response, data: anonymous } : response),
      ),
    ];
  }

  #relay(attributes: readonly Attribute[]): Verdict {
    const request = decodeEap(joinEap(attributes));
    if (request?.code !== "request") return failure("the RADIUS server's challenge holds no EAP-Request");
    const { largestPacket, largestRelayed = largestPacket } = this.#settings;
    const length = TYPED_HEADER_BYTES + request.data.length;
    if (length > largestRelayed) {
      return failure(
        `the RADIUS server sent ${length} bytes of EAP where ${largestPacket} fit: lower its fragment_size`,
      );
    }
    this.#state = valuesOf(attributes, ATTRIBUTE.state).at(0);
    return { kind: "request", request };
  }
}

/** User-Name comes first, because a Chargeable-User-Identity may change from week to week. */
function userIn(attributes: readonly Attribute[]): string | undefined {
  return [ATTRIBUTE.userName, ATTRIBUTE.chargeableUserIdentity]
    .flatMap((type) => valuesOf(attributes, type))
    .filter((value) => value.some((byte) => byte !== 0))
    .map((value) => isUtf8(value) ? Buffer.from(value).toString() : `0x${Buffer.from(value).toString("hex")}`)
    .find((name) => ![ANONYMOUS, ""].includes(name.split("@")[0].toLowerCase()));
}

const failure = (reason: string): Verdict => ({ kind: "failure", reason });
