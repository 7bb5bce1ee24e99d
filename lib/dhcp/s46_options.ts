// The options inside a softwire container (RFC 7598 section 4). Each function takes or gives a body.
import { viewOf } from "../base/bytes.ts";
import type { Ipv6 } from "../ip/address.ts";
import { ipv4Prefix, type Ipv6Prefix, ipv6Prefix } from "../ip/prefix.ts";
import type { PortSet } from "../map/port_set.ts";
import { MOST_EA_BITS, type RuleSpec } from "../map/rule.ts";
import { encodeOption, Fault, joinBytes, parseOptions } from "./options.ts";
import { encodePortParams, parsePortParams } from "./port_params.ts";

export const OPTION_RULE = 89;
export const OPTION_BR = 90;
export const OPTION_DMR = 91;
export const OPTION_BINDING = 92;
export const OPTION_PORTPARAMS = 93;

/** Erratum 4865. */
export const LONGEST_DMR = 96;
const FMR_FLAG = 1;
const IPV6_BYTES = 16;

/** Section 4.1. Reserved flags and the bits after each prefix are ignored. */
export function parseRuleOption(body: Uint8Array): RuleSpec | Fault {
  const tail = parsePrefixAndPorts(body.subarray(7));
  if (tail instanceof Fault) return tail;
  const [flags, eaLength, ipv4Length] = body;
  if (eaLength > MOST_EA_BITS) return new Fault("bad-value", `${eaLength} EA bits are over ${MOST_EA_BITS}`);
  if (ipv4Length > 32) return new Fault("bad-value", `the IPv4 prefix length ${ipv4Length} is over 32`);
  return withPortParams({
    ipv6Prefix: tail.prefix,
    ipv4Prefix: ipv4Prefix(viewOf(body).getUint32(3), ipv4Length),
    eaLength,
    fmr: (flags & FMR_FLAG) !== 0,
  }, tail.ports);
}

export function encodeRuleOption(rule: RuleSpec): Uint8Array {
  return joinBytes([
    [rule.fmr ? FMR_FLAG : 0, rule.eaLength, rule.ipv4Prefix.length],
    encodeBindingOption(rule),
  ]);
}

/** Section 4.4. A binding is a rule for one address, with no EA bits. */
export function parseBindingOption(body: Uint8Array): RuleSpec | Fault {
  const tail = parsePrefixAndPorts(body.subarray(4));
  if (tail instanceof Fault) return tail;
  const address = ipv4Prefix(viewOf(body).getUint32(0), 32);
  return withPortParams({ ipv6Prefix: tail.prefix, ipv4Prefix: address, eaLength: 0 }, tail.ports);
}

export function encodeBindingOption(rule: RuleSpec): Uint8Array {
  const { ipv4Prefix: { address }, offset, psidLength = 0, psid } = rule;
  const ports = offset === undefined ? [] : encodeOption(
    OPTION_PORTPARAMS,
    // Any length but 0 would provision a PSID, in place of the one in the EA bits.
    encodePortParams({ offset, psidLength: psid === undefined ? 0 : psidLength, psid: psid ?? 0 }),
  );
  return joinBytes([
    [address >>> 24, address >>> 16, address >>> 8, address],
    encodePrefix(rule.ipv6Prefix),
    ports,
  ]);
}

/** Section 4.2. */
export function parseBrOption(body: Uint8Array): Ipv6 | Fault {
  return body.length === IPV6_BYTES
    ? readIpv6(body)
    : new Fault("bad-length", `the address is ${body.length} bytes, not ${IPV6_BYTES}`);
}

export function encodeBrOption(address: Ipv6): Uint8Array {
  return Uint8Array.fromHex(address.toString(16).padStart(2 * IPV6_BYTES, "0"));
}

/** Section 4.3. */
export function parseDmrOption(body: Uint8Array): Ipv6Prefix | Fault {
  return parsePrefixOption(body, LONGEST_DMR);
}

/** A body that is one prefix and nothing more. */
export function parsePrefixOption(body: Uint8Array, longest: number): Ipv6Prefix | Fault {
  const prefix = readPrefix(body, longest);
  if (prefix instanceof Fault || body.length === prefixBytes(prefix.length)) return prefix;
  return new Fault(
    "bad-length",
    `a /${prefix.length} takes ${prefixBytes(prefix.length)} bytes, not ${body.length}`,
  );
}

export function encodePrefix({ address, length }: Ipv6Prefix): Uint8Array {
  return joinBytes([[length], encodeBrOption(address)]).subarray(0, prefixBytes(length));
}

/** Section 4.5: a PSID counts only when it has a length, and the CE has one whole address to share. */
export function withPortParams(rule: RuleSpec, ports: PortSet | undefined): RuleSpec {
  if (ports === undefined) return rule;
  if (ports.psidLength === 0) return { ...rule, offset: ports.offset };
  return rule.ipv4Prefix.length + rule.eaLength < 32 ? rule : { ...rule, ...ports };
}

function parsePrefixAndPorts(bytes: Uint8Array): { prefix: Ipv6Prefix; ports?: PortSet } | Fault {
  const prefix = readPrefix(bytes, 128);
  if (prefix instanceof Fault) return prefix;
  const options = parseOptions(bytes.subarray(prefixBytes(prefix.length)));
  if (options instanceof Fault) return options;
  const stranger = options.find(({ code }) => code !== OPTION_PORTPARAMS);
  if (stranger) return new Fault("unexpected-option", `option ${stranger.code} is not allowed inside it`);
  if (options.length > 1) {
    return new Fault("repeated-option", `it has ${options.length} port parameter options`);
  }
  const ports = options.length === 0 ? undefined : parsePortParams(options[0].body);
  return ports instanceof Fault ? ports : { prefix, ports };
}

/** One byte of length, then as many as the prefix needs. */
function prefixBytes(length: number): number {
  return 1 + Math.ceil(length / 8);
}

function readPrefix(bytes: Uint8Array, longest: number): Ipv6Prefix | Fault {
  if (bytes.length === 0) return new Fault("truncated", "it ends before its IPv6 prefix");
  const [length] = bytes;
  if (length > longest) return new Fault("bad-value", `the IPv6 prefix length ${length} is over ${longest}`);
  if (bytes.length < prefixBytes(length)) {
    return new Fault("truncated", `it ends inside its /${length} prefix`);
  }
  return ipv6Prefix(readIpv6(bytes.subarray(1, prefixBytes(length))), length);
}

/** Missing bytes are zero. */
function readIpv6(bytes: Uint8Array): Ipv6 {
  return BigInt(`0x${bytes.toHex().padEnd(2 * IPV6_BYTES, "0")}`);
}
