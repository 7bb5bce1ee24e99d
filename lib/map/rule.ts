import { invalidInput } from "../base/errors.ts";
import { formatPrefix, type Ipv4Prefix, type Ipv6Prefix } from "../ip/prefix.ts";
import { HIGHEST_OFFSET, PORT_BITS, type PortLayout, type PortSet } from "./port_set.ts";

/** A MAP rule as it was written: what was left out is undefined, and nothing is checked. */
export interface RuleSpec {
  readonly ipv6Prefix: Ipv6Prefix;
  readonly ipv4Prefix: Ipv4Prefix;
  readonly eaLength: number;
  readonly offset?: number;
  readonly psidLength?: number;
  /** A PSID provisioned with the rule, right-aligned. It overrides one in the EA bits (RFC 7598 section 4.5). */
  readonly psid?: number;
  /** Also a Forwarding Mapping Rule. */
  readonly fmr?: boolean;
  /** The interface identifier of the early MAP drafts, one byte further left. */
  readonly legacy?: boolean;
}

/** A consistent rule (RFC 7597 section 5), with its defaults filled in. */
export interface MapRule extends RuleSpec, PortLayout {
  readonly offset: number;
  readonly psidLength: number;
  readonly fmr: boolean;
  readonly legacy: boolean;
  /** How many EA bits continue the IPv4 prefix. The rest are the PSID. */
  readonly suffixLength: number;
}

/** RFC 7597 section 5.1: it excludes exactly the system ports. */
export const DEFAULT_OFFSET = 6;
export const MOST_EA_BITS = 48;

/** 48 EA bits hold a whole port (RFC 7597 section 5.2), which leaves no room for an offset. */
function defaultOffset(eaLength: number): number {
  return eaLength === MOST_EA_BITS ? 0 : DEFAULT_OFFSET;
}

/** Checks that the parts of a rule agree, and throws the reason when they do not. */
export function createRule(spec: RuleSpec): MapRule {
  const { ipv6Prefix, ipv4Prefix, eaLength, psid, fmr = false, legacy = false } = spec;
  const suffixLength = Math.min(eaLength, 32 - ipv4Prefix.length);
  checkEaBits(spec, suffixLength);
  const psidLength = psidLengthOf(spec, suffixLength);
  const offset = spec.offset ?? defaultOffset(eaLength);
  checkPortSet({ offset, psidLength, psid: psid ?? 0 });
  // Beside a PSID in the EA bits, 0 only fills the field: as an override it would give everyone the same ports.
  const isFiller = psidLength === 0 || (psid === 0 && eaLength > suffixLength);
  const provisioned = isFiller ? undefined : psid;
  return {
    ipv6Prefix,
    ipv4Prefix,
    eaLength,
    offset,
    psidLength,
    psid: provisioned,
    fmr,
    legacy,
    suffixLength,
  };
}

export function checkPortSet({ offset, psidLength, psid }: PortSet): void {
  if (offset > HIGHEST_OFFSET) {
    throw invalidInput(`offset ${offset} is over ${HIGHEST_OFFSET}`, "The usual offsets are 6, 4 and 0.");
  }
  if (offset + psidLength > PORT_BITS) {
    throw invalidInput(
      `offset ${offset} plus PSID length ${psidLength} is over the ${PORT_BITS} bits of a port`,
      `Use offset=${PORT_BITS - psidLength}${psidLength < PORT_BITS ? " or less" : ""}, or a shorter PSID.`,
    );
  }
  if (psid >= 2 ** psidLength) {
    throw invalidInput(
      `PSID ${psid} does not fit in ${psidLength} bits`,
      `Use a PSID from 0 to ${2 ** psidLength - 1}, not shifted to the left of 16 bits as it is on the wire.`,
    );
  }
}

function checkEaBits({ ipv6Prefix, ipv4Prefix, eaLength }: RuleSpec, suffixLength: number): void {
  if (eaLength - suffixLength > PORT_BITS) {
    throw invalidInput(
      `${eaLength} EA bits under ${formatPrefix(ipv4Prefix)} leave a PSID of ${
        eaLength - suffixLength
      } bits, ` +
        `over the ${PORT_BITS} bits of a port`,
      `Use at most ${suffixLength + PORT_BITS} EA bits, or a shorter IPv4 prefix.`,
    );
  }
  if (ipv6Prefix.length + eaLength > 128) {
    throw invalidInput(
      `${formatPrefix(ipv6Prefix)} plus ${eaLength} EA bits is over the 128 bits of an address`,
      "Use a shorter IPv6 prefix or fewer EA bits.",
    );
  }
}

function psidLengthOf({ ipv4Prefix, eaLength, psidLength, psid }: RuleSpec, suffixLength: number): number {
  const embedded = eaLength - suffixLength;
  if (embedded > 0) {
    // A length of 0 says nothing about the PSID (RFC 7598 section 4.5).
    if (!psidLength || psidLength === embedded) return embedded;
    throw invalidInput(
      `PSID length ${psidLength} contradicts the EA bits: ${eaLength} less ${suffixLength} ` +
        `for the IPv4 suffix leaves ${embedded}`,
      "Leave the PSID length out, or correct the EA bits or the IPv4 prefix.",
    );
  }
  if (!psidLength) {
    if (!psid) return 0;
    throw invalidInput(`PSID ${psid} has no length`, "Add it, as in psid-length=8.");
  }
  if (ipv4Prefix.length + eaLength < 32) {
    throw invalidInput(
      `the rule gives each subscriber an IPv4 /${ipv4Prefix.length + eaLength}, which a PSID cannot share`,
      "Leave the PSID out, or make the IPv4 prefix length and the EA bits add up to 32.",
    );
  }
  if (psid !== undefined) return psidLength;
  throw invalidInput(
    `PSID length ${psidLength} is given, but neither the EA bits nor the rule hold a PSID`,
    `Add psid=N, or use ${eaLength + psidLength} EA bits.`,
  );
}

/** The shortest way to write the rule. */
export function specOf(rule: MapRule): RuleSpec {
  return {
    ...rule,
    offset: rule.offset === defaultOffset(rule.eaLength) ? undefined : rule.offset,
    psidLength: rule.psid === undefined ? undefined : rule.psidLength,
  };
}

/** The length of the shortest end-user prefix that holds all the EA bits. */
export function endUserLength(rule: MapRule): number {
  return rule.ipv6Prefix.length + rule.eaLength;
}

/** The length of each subscriber's IPv4 prefix: 32 for a whole or a shared address. */
export function subscriberIpv4Length(rule: MapRule): number {
  return rule.ipv4Prefix.length + rule.suffixLength;
}
