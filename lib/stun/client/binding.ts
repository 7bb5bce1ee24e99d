import type { Endpoint } from "../../ip/endpoint.ts";
import * as Attribute from "../wire/attributes.ts";
import type { Message } from "../wire/message.ts";

/** What a Binding response may require. RFC 5389 section 12.1 adds those that an RFC 3489 server sends. */
export const BINDING_ATTRIBUTES: ReadonlySet<number> = Attribute.understood(
  Attribute.RESPONSE_ADDRESS,
  Attribute.CHANGE_REQUEST,
  Attribute.SOURCE_ADDRESS,
  Attribute.CHANGED_ADDRESS,
  Attribute.PASSWORD,
  Attribute.REFLECTED_FROM,
  Attribute.PADDING,
  Attribute.RESPONSE_PORT,
);

/** What a successful Binding response says, in whichever dialect. */
export interface Binding {
  readonly mapped: Endpoint;
  /** Whether `mapped` came XORed, where no ALG would recognise it. */
  readonly isMasked: boolean;
  /** MAPPED-ADDRESS, as it arrived. */
  readonly plainMapped: Endpoint | undefined;
  readonly origin: Endpoint | undefined;
  readonly other: Endpoint | undefined;
  /** Whether the server speaks RFC 3489 even to a newer client. */
  readonly isClassic: boolean;
  readonly software: string | undefined;
}

/** Undefined for an error, or a response without a usable address. */
export function readBinding(response: Message): Binding | undefined {
  const plainMapped = response.get(Attribute.MAPPED_ADDRESS);
  // Without the magic cookie, servers disagree on the mask.
  const masked = response.isClassic
    ? undefined
    : response.get(Attribute.XOR_MAPPED_ADDRESS) ?? response.get(Attribute.DRAFT_XOR_MAPPED_ADDRESS);
  const mapped = masked ?? plainMapped;
  if (response.class !== "success" || mapped === undefined) return undefined;
  return {
    mapped,
    isMasked: masked !== undefined,
    plainMapped,
    origin: response.get(Attribute.RESPONSE_ORIGIN) ?? response.get(Attribute.SOURCE_ADDRESS),
    other: response.get(Attribute.OTHER_ADDRESS) ?? response.get(Attribute.CHANGED_ADDRESS),
    isClassic: response.has(Attribute.SOURCE_ADDRESS) || response.has(Attribute.CHANGED_ADDRESS),
    software: response.get(Attribute.SOFTWARE),
  };
}
