// The shell assignments of OpenWrt's mapcalc, with its names and in its order.
import process from "node:process";
import { invalidInput, NatkitError } from "../../lib/base/errors.ts";
import { printable } from "../../lib/base/text.ts";
import { formatIpv4, formatIpv6, formatIpv6Words, ipv6ToWords } from "../../lib/ip/address.ts";
import { contains, formatPrefix, type Ipv6Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { PORT_BITS, portRanges, usableRanges } from "../../lib/map/port_set.ts";
import { type MapRule, subscriberIpv4Length } from "../../lib/map/rule.ts";
import { RuleMapper } from "../../lib/map/rule_mapper.ts";
import { type Subscriber, subscriberOfPrefix } from "../../lib/map/subscriber.ts";
import { printLine, writeErr } from "../framework/output.ts";
import { shellQuote } from "./escaping.ts";
import { type InterfacePrefix, interfacePrefixes } from "./interface_prefixes.ts";
import { type OpenWrtOptions, parseOptions, rulePrefixOf, toMapRule } from "./openwrt_rule.ts";

interface Outcome {
  readonly options: OpenWrtOptions;
  readonly rule: MapRule;
  /** Absent for a forwarding rule that none of our prefixes falls under. */
  readonly own?: InterfacePrefix & { readonly subscriber: Subscriber };
}

/** Returns the exit status: 1 if a rule had to be skipped. */
export function printVariables(interfaceName: string, rules: readonly string[]): number {
  const legacy = !/^(0*|false|no|off)$/i.test(process.env.LEGACY ?? "");
  let known: InterfacePrefix[] | undefined;
  const knownPrefixes = (): InterfacePrefix[] => known ??= interfacePrefixes(interfaceName);
  let count = 0;
  let longestMatch = -1;
  for (const [index, text] of rules.entries()) {
    const warn = (message: string): void => writeErr(`natkit: rule ${index + 1}: ${printable(message)}\n`);
    try {
      const options = parseOptions(text, warn);
      const outcome = evaluate(options, findPrefix(options, interfaceName, knownPrefixes), legacy);
      warnOfUnshiftedPsid(options, warn);
      // The last RULE_BMR wins in the shell, and the Basic Mapping Rule is the longest match.
      const isBasic = outcome.own !== undefined && outcome.rule.ipv6Prefix.length >= longestMatch;
      if (isBasic) longestMatch = outcome.rule.ipv6Prefix.length;
      printLine(assignments(outcome, ++count, isBasic).join("\n"));
    } catch (error) {
      if (!(error instanceof NatkitError) || error.code === "failed") throw error;
      warn(`skipped, because ${error.message}`);
      writeErr(`${error.remedy}\n`);
    }
  }
  printLine(`RULE_COUNT=${count}`);
  return count < rules.length ? 1 : 0;
}

function findPrefix(
  options: OpenWrtOptions,
  interfaceName: string,
  knownPrefixes: () => InterfacePrefix[],
): InterfacePrefix | undefined {
  const { pd, pdlen, type, ealen = 0 } = options;
  if ((pd === undefined) !== (pdlen === undefined)) {
    throw invalidInput("it has only one of pd and pdlen", "Give both, as in pd=2001:db8:12:3400::,pdlen=56.");
  }
  const rulePrefix = rulePrefixOf(options);
  const candidates = pd === undefined || pdlen === undefined
    ? knownPrefixes()
    : [{ interfaceName, prefix: ipv6Prefix(pd, pdlen), isDelegated: true }];
  const matches = candidates.flatMap((candidate) => {
    const { prefix, isDelegated } = candidate;
    // RFC 7596 section 5.1: a binding's prefix may also be a part of one of ours.
    if (type === "lw4o6" && contains(prefix, rulePrefix)) return [{ ...candidate, prefix: rulePrefix }];
    if (!contains(rulePrefix, prefix)) return [];
    if (isDelegated || type === "lw4o6" || options.ealen === undefined) return [candidate];
    return [{ ...candidate, prefix: firstSubnet(prefix, rulePrefix.length + ealen) }];
  });
  return matches.sort((a, b) => +b.isDelegated - +a.isDelegated || b.prefix.length - a.prefix.length)[0];
}

/** An address may be on any subnet of the delegation, but the BR sends to the first (RFC 7597 section 5.2). */
function firstSubnet(subnet: Ipv6Prefix, endUserLength: number): Ipv6Prefix {
  const delegation = ipv6Prefix(subnet.address, Math.min(subnet.length, endUserLength));
  return delegation.address === subnet.address ? subnet : delegation;
}

function evaluate(options: OpenWrtOptions, found: InterfacePrefix | undefined, legacy: boolean): Outcome {
  if (!found && !options.fmr) {
    throw invalidInput(
      `no delegated prefix is inside ${formatPrefix(rulePrefixOf(options))}, and the rule is not an FMR`,
      "Check the interface's prefix, or give one with pd= and pdlen=.",
    );
  }
  const rule = toMapRule(options, found?.prefix, legacy);
  if (!found) return { options, rule };
  const subscriber = subscriberOfPrefix(
    new RuleMapper(rule),
    ipv6ToWords(found.prefix.address),
    found.prefix.length,
  );
  return { options, rule, own: { ...found, subscriber } };
}

function warnOfUnshiftedPsid(
  { psid = 0, psidlen = 0 }: OpenWrtOptions,
  warn: (message: string) => void,
): void {
  const shift = PORT_BITS - psidlen;
  if (psidlen === 0 || psid % 2 ** shift === 0) return;
  warn(
    `psid=${psid} is read from the left of 16 bits, as PSID ${psid >>> shift}; shift a PSID left by ${shift}`,
  );
}

function assignments({ options, rule, own }: Outcome, number: number, isBasic: boolean): string[] {
  const lines: string[] = [];
  const assign = (name: string, value: string | number | undefined): void => {
    if (value === undefined) return;
    const isPlain = /^[\w.:/*@+-]*$/.test(String(value)) && name !== "PORTSETS";
    lines.push(`RULE_${number}_${name}=${isPlain ? value : shellQuote(String(value))}`);
  };
  assign("FMR", Number(rule.fmr));
  assign("EALEN", options.type === "lw4o6" ? rule.psidLength : rule.eaLength);
  assign("PSIDLEN", rule.psidLength);
  assign("OFFSET", rule.offset);
  assign("PREFIX4LEN", rule.ipv4Prefix.length);
  assign("PREFIX6LEN", rule.ipv6Prefix.length);
  assign("IPV4PREFIX", formatIpv4(options.ipv4prefix ?? 0));
  assign("IPV6PREFIX", formatIpv6(options.ipv6prefix ?? 0n));
  if (own) {
    assign("IPV6PD", formatIpv6(own.prefix.address));
    assign("PD6LEN", own.prefix.length);
    assign("PD6IFACE", own.interfaceName);
    assign("IPV6ADDR", formatIpv6Words(own.subscriber.ceAddress));
    if (isBasic) lines.push(`RULE_BMR=${number}`);
  }
  const ipv4 = own?.subscriber.ipv4 ?? (rule.suffixLength === 0 ? rule.ipv4Prefix.address : 0);
  if (ipv4 !== 0) {
    assign("IPV4ADDR", formatIpv4(ipv4));
    assign("ADDR4LEN", subscriberIpv4Length(rule));
  }
  const psid = own?.subscriber.psid ?? rule.psid;
  if (rule.psidLength > 0 && psid !== undefined) {
    assign(
      "PORTSETS",
      usableRanges(portRanges(rule, psid)).map(([first, last]) => `${first}-${last} `).join(""),
    );
  }
  assign("DMR", options.dmr);
  assign("BR", options.br);
  return lines;
}
