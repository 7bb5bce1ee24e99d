// A rule as OpenWrt's mapcalc takes it: key=value pairs between commas.
import { invalidInput } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { type Ipv4, type Ipv6, tryParseIpv4, tryParseIpv6 } from "../../lib/ip/address.ts";
import { ipv4Prefix, type Ipv6Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { PORT_BITS } from "../../lib/map/port_set.ts";
import { createRule, DEFAULT_OFFSET, type MapRule, MOST_EA_BITS } from "../../lib/map/rule.ts";

const LEGACY_OFFSET = 4;

/** As C's strtoul reads it: hexadecimal, octal or decimal, and 0 when empty, which map.sh relies on. */
function number(highest: number): (text: string) => number | undefined {
  return (text) => {
    const value = /^0[0-7]*$/.test(text)
      ? parseInt(text, 8)
      : /^([1-9]\d*|0x[\da-f]+|)$/i.test(text)
      ? +text
      : NaN;
    return value <= highest ? value : undefined;
  };
}

/** map.sh hands these to `eval`, so nothing but an address or a prefix is passed on. */
function peer(text: string): string | undefined {
  return text === "" || tryParseIpv6(text.replace(/\/\d{1,3}$/, "")) !== undefined ? text : undefined;
}

const READERS = {
  type: (text: string): string => text,
  fmr: (text: string): boolean => text !== "0",
  ealen: number(MOST_EA_BITS),
  ipv4prefix: tryParseIpv4,
  prefix4len: number(32),
  ipv6prefix: tryParseIpv6,
  prefix6len: number(128),
  offset: number(PORT_BITS),
  psidlen: number(PORT_BITS),
  psid: number(0xffff),
  br: peer,
  dmr: peer,
  pd: tryParseIpv6,
  pdlen: number(128),
};

export type OpenWrtOptions = { [Key in keyof typeof READERS]?: ReturnType<typeof READERS[Key]> };

/** An option that cannot be read is skipped with a warning, as mapcalc skips it. */
export function parseOptions(text: string, warn: (message: string) => void): OpenWrtOptions {
  const options: Record<string, string | number | boolean | Ipv4 | Ipv6> = {};
  const pairs = text.replace(/(^|,)(pd=[^,/]*)\/(?=\d)/, "$1$2,pdlen=").split(",");
  for (const pair of pairs.filter((part) => part !== "")) {
    const [key, ...rest] = pair.split("=");
    const isKnown = Object.hasOwn(READERS, key);
    const value = isKnown ? READERS[key as keyof typeof READERS](rest.join("=")) : undefined;
    if (value !== undefined) options[key] = value;
    else warn(`skipped ${quote(pair)}: ${isKnown ? "the value is not valid" : "there is no such option"}`);
  }
  return options;
}

export function rulePrefixOf({ ipv6prefix = 0n, prefix6len }: OpenWrtOptions): Ipv6Prefix {
  if (prefix6len !== undefined) return ipv6Prefix(ipv6prefix, prefix6len);
  throw invalidInput("it has no prefix6len", "Add the length of the rule's IPv6 prefix.");
}

export function toMapRule(
  options: OpenWrtOptions,
  delegated: Ipv6Prefix | undefined,
  legacy: boolean,
): MapRule {
  const { type, ipv4prefix, prefix4len = 32, psidlen = 0, psid, fmr } = options;
  const prefix = rulePrefixOf(options);
  const isBinding = type === "lw4o6";
  const eaLength = isBinding ? 0 : options.ealen ?? (delegated && delegated.length - prefix.length);
  if (eaLength === undefined) {
    throw invalidInput("it has no ealen, and no delegated prefix to work it out from", "Add ealen=N.");
  }
  if (ipv4prefix === undefined && prefix4len > 0) {
    throw invalidInput("it has no ipv4prefix", "Add the rule's IPv4 prefix.");
  }
  return createRule({
    ipv6Prefix: prefix,
    ipv4Prefix: ipv4Prefix(ipv4prefix ?? 0, prefix4len),
    eaLength,
    offset: options.offset ?? (isBinding ? 0 : legacy ? LEGACY_OFFSET : DEFAULT_OFFSET),
    psidLength: psidlen,
    psid: psidlen > 0 && psid !== undefined ? psid >>> (PORT_BITS - psidlen) : undefined,
    fmr,
    legacy,
  });
}
