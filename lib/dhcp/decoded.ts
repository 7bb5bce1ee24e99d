// Pasted softwire options as plain data, which `dhcp decode` prints.
import { formatIpv6 } from "../ip/address.ts";
import { formatPrefix } from "../ip/prefix.ts";
import { portCount, type PortRange, portRanges } from "../map/port_set.ts";
import { formatRuleSpec } from "../map/rule_text.ts";
import { type Contents, decodePasted, rulesOf } from "./pasted.ts";
import type { SoftwireType } from "./s46_container.ts";

/** A MAP rule or an lw4o6 binding, as a DHCP option gave it. */
export interface DhcpRule {
  /** As `--rule` takes it. */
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

/**
 * Decodes the DHCPv6 softwire options of RFC 7598, or DHCPv4 option 159 of RFC 7618, from hexadecimal with
 * or without separators and headers. `code` says which option a bare body is, where that cannot be told.
 * Throws a `NatkitError` when the text holds no such option.
 */
export function decodeDhcpOptions(hex: string, code?: number): DecodedDhcpOption[] {
  return decodePasted(hex, code).map(describeOption);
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
