// The softwire DHCP options for library users: text in, plain objects out.
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { formatIpv6, parseIpv6 } from "../ip/address.ts";
import { formatPrefix, parseIpv6Prefix } from "../ip/prefix.ts";
import { portCount, type PortRange, portRanges } from "../map/port_set.ts";
import { formatRuleSpec, parseRuleSpec } from "../map/rule_text.ts";
import { encodeOption } from "./options.ts";
import { type Contents, decodePasted, rulesOf } from "./pasted.ts";
import { CONTAINER_CODES, encodeContainer, SOFTWIRE_TYPES, type SoftwireType } from "./s46_container.ts";

/** A MAP rule or an lw4o6 binding, as a DHCP option gave it. */
export interface DhcpRule {
  /** The rule as text, which `createMapDomain` and `encodeDhcpContainer` take. */
  readonly rule: string;
  /** The Rule IPv6 prefix, or the binding's prefix. */
  readonly ipv6Prefix: string;
  /** The Rule IPv4 prefix; a /32 for a binding. */
  readonly ipv4Prefix: string;
  /** The number of EA bits. */
  readonly eaLength: number;
  /** The offset that was sent, or the mechanism's default. */
  readonly offset: number;
  /** Bits in the PSID, whether it was sent or is in the EA bits. */
  readonly psidLength: number;
  /** The provisioned PSID, right-aligned; null when there is none. */
  readonly psid: number | null;
  /** Whether it is also a Forwarding Mapping Rule. */
  readonly fmr: boolean;
}

/** The port parameters of option 93 or 159. */
export interface DhcpPorts {
  /** Bits of a port before the PSID. */
  readonly offset: number;
  /** Bits in the PSID. */
  readonly psidLength: number;
  /** The PSID, right-aligned. */
  readonly psid: number;
  /** How many ports the set has. */
  readonly portCount: number;
  /** Those ports, in ascending order. */
  readonly portRanges: PortRange[];
}

/** One decoded option. It has the keys that its code calls for, or else `error`. */
export interface DecodedDhcpOption {
  /** 89 to 96 of DHCPv6, or 159 of DHCPv4. */
  readonly code: number;
  /** The mechanism, for a container. */
  readonly type?: SoftwireType;
  /** The rules, or the lw4o6 binding. */
  readonly rules?: DhcpRule[];
  /** The border relays' addresses. */
  readonly br?: string[];
  /** The Default Mapping Rule's prefix. */
  readonly dmr?: string;
  /** The port set of option 93 or 159 on its own. */
  readonly ports?: DhcpPorts;
  /** Why a client must discard the option. */
  readonly error?: string;
}

/** What to put in a container. */
export interface DhcpContainer {
  /** The mechanism. */
  readonly type: SoftwireType;
  /** The rules. For lw4o6 at most one, with a /32 and no EA bits. */
  readonly rules: readonly string[];
  /** The border relays' addresses, for map-e and lw4o6. */
  readonly br?: readonly string[];
  /** The Default Mapping Rule's prefix, for map-t. */
  readonly dmr?: string;
}

/**
 * Decodes the DHCPv6 softwire options of RFC 7598, or DHCPv4 option 159 of RFC 7618, from hexadecimal with
 * or without separators and headers. `code` says which option a bare body is, where that cannot be told.
 * Throws a `NatkitError` when the text holds no such option.
 *
 * ```ts
 * import { decodeDhcpOptions } from "natkit";
 *
 * const [option] = decodeDhcpOptions("9f 04 06 08 34 00");
 * console.log(option.ports?.psid); // 52
 * ```
 */
export function decodeDhcpOptions(hex: string, code?: number): DecodedDhcpOption[] {
  return decodePasted(hex, code).map(describeOption);
}

/**
 * Encodes DHCPv6 option 94, 95 or 96 as hexadecimal, with its code and length. Throws a `NatkitError` for a
 * container that a client would have to discard.
 *
 * ```ts
 * import { encodeDhcpContainer } from "natkit";
 *
 * const rules = ["2001:db8::/40,192.0.2.0/24,16"];
 * console.log(encodeDhcpContainer({ type: "map-t", rules, dmr: "2001:db8:ffff::/64" }));
 * ```
 */
export function encodeDhcpContainer({ type, rules, br = [], dmr }: DhcpContainer): string {
  if (!SOFTWIRE_TYPES.includes(type)) {
    throw invalidInput(
      `${quote(String(type))} is not a mechanism`,
      `Use one of: ${SOFTWIRE_TYPES.join(", ")}.`,
    );
  }
  const body = encodeContainer({
    type,
    rules: rules.map(parseRuleSpec),
    brs: br.map(parseIpv6),
    dmr: dmr === undefined ? undefined : parseIpv6Prefix(dmr),
  });
  return encodeOption(CONTAINER_CODES[type], body).toHex();
}

function describeOption(contents: Contents): DecodedDhcpOption {
  const { code, type, rules, brs, dmr, ports, fault } = contents;
  return {
    code,
    ...type && { type },
    ...rules && { rules: describeRules(contents) },
    ...brs?.length ? { br: brs.map(formatIpv6) } : {},
    ...dmr && { dmr: formatPrefix(dmr) },
    ...ports &&
      { ports: { ...ports, portCount: portCount(ports), portRanges: portRanges(ports, ports.psid) } },
    ...fault && { error: fault.detail },
  };
}

function describeRules(contents: Contents): DhcpRule[] {
  const texts = (contents.rules ?? []).map(formatRuleSpec);
  return rulesOf(contents).map((rule, index) => ({
    rule: texts[index],
    ipv6Prefix: formatPrefix(rule.ipv6Prefix),
    ipv4Prefix: formatPrefix(rule.ipv4Prefix),
    eaLength: rule.eaLength,
    offset: rule.offset,
    psidLength: rule.psidLength,
    psid: rule.psid ?? null,
    fmr: rule.fmr,
  }));
}
