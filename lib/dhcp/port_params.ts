// The body shared by DHCPv6 option 93 (RFC 7598 section 4.5) and DHCPv4 option 159 (RFC 7618 section 9).
import { viewOf } from "../base/bytes.ts";
import { HIGHEST_OFFSET, PORT_BITS, type PortSet } from "../map/port_set.ts";
import { Fault } from "./options.ts";

export const OPTION_V4_PORTPARAMS = 159;
const BODY_BYTES = 4;

/** The PSID is left-aligned on the wire, and right-aligned in the result. */
export function parsePortParams(body: Uint8Array): PortSet | Fault {
  if (body.length !== BODY_BYTES) {
    return new Fault("bad-length", `port parameters are ${body.length} bytes, not ${BODY_BYTES}`);
  }
  const [offset, psidLength] = body;
  if (offset > HIGHEST_OFFSET) return new Fault("bad-value", `offset ${offset} is over ${HIGHEST_OFFSET}`);
  if (offset + psidLength > PORT_BITS) {
    return new Fault("bad-value", `offset ${offset} plus PSID length ${psidLength} is over ${PORT_BITS}`);
  }
  const field = viewOf(body).getUint16(2);
  const psid = field >>> (PORT_BITS - psidLength);
  // A sender that forgot to shift its PSID would otherwise be read as giving everybody PSID 0.
  if (psidLength > 0 && psid << (PORT_BITS - psidLength) !== field) {
    return new Fault(
      "bad-value",
      `the PSID field 0x${field.toString(16)} has bits set after its first ${psidLength}`,
    );
  }
  return { offset, psidLength, psid };
}

export function encodePortParams({ offset, psidLength, psid }: PortSet): Uint8Array {
  const field = psid << (PORT_BITS - psidLength);
  return Uint8Array.of(offset, psidLength, field >>> 8, field);
}

/** With the DHCPv4 header: one byte of code and one of length. */
export function encodeV4PortParamsOption(portSet: PortSet): Uint8Array {
  return Uint8Array.of(OPTION_V4_PORTPARAMS, BODY_BYTES, ...encodePortParams(portSet));
}
