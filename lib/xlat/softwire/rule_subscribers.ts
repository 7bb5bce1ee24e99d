import { invalidInput } from "../../base/errors.ts";
import type { Endpoint } from "../../ip/header.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { NO_PSID } from "../../map/port_set.ts";
import type { MapRule } from "../../map/rule.ts";
import { type RuleGroup, RuleTable } from "../../map/rule_table.ts";
import { formatRule } from "../../map/rule_text.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Subscribers } from "./subscribers.ts";

/** The subscribers that mapping rules describe (RFC 7597 section 5). */
export class RuleSubscribers implements Subscribers {
  readonly name = "rule";
  readonly #table: RuleTable;
  readonly #isTranslated: boolean;

  /** Where packets are translated, each address of an IPv4 prefix has an IPv6 address of its own. */
  constructor(rules: readonly MapRule[], isTranslated: boolean) {
    this.#table = new RuleTable(rules);
    this.#isTranslated = isTranslated;
  }

  covers(ipv4: number): boolean {
    return this.#table.matchIpv4(ipv4) !== undefined;
  }

  /** The longest match on address and port together (section 5.3). */
  locate(ipv4: number, port: number, into: Int32Array): Outcome {
    let group: RuleGroup | undefined = this.#table.matchIpv4(ipv4);
    if (group === undefined) return Count.dropUnmappedDestination;
    for (; group !== undefined; group = group.wider) {
      const { mappers } = group;
      for (let at = 0; at < mappers.length; at++) {
        const mapper = mappers[at];
        if (port < 0 && mapper.rule.psidLength > 0) return Count.dropUnsupportedProtocol;
        const psid = mapper.ownerOfPort(port < 0 ? 0 : port);
        if (psid !== NO_PSID) {
          mapper.writeCeAddress(ipv4, psid, into);
          if (this.#isTranslated) mapper.writeHostBits(ipv4, into);
          return PROCEED;
        }
        // Only a rule with a provisioned PSID leaves the address's other ports to a wider rule.
        if (mapper.rule.psid === undefined) return Count.dropNoBinding;
      }
    }
    return Count.dropNoBinding;
  }

  psidOf(ipv6: Int32Array, ipv4: number): number {
    const mapper = this.#table.matchIpv6(ipv6)?.mappers[0];
    return mapper?.ipv4Of(ipv6) === mapper?.firstIpv4(ipv4) ? mapper?.psidOf(ipv6) ?? NO_PSID : NO_PSID;
  }

  /** Gives an endpoint the IPv4 address that its IPv6 address stands for, if a rule covers it. */
  extract(endpoint: Endpoint): boolean {
    const mapper = this.#table.matchIpv6(endpoint.ipv6)?.mappers[0];
    endpoint.mappedBy = mapper === undefined ? "" : this.name;
    if (mapper !== undefined) endpoint.ipv4 = mapper.ipv4Of(endpoint.ipv6) | mapper.hostBitsOf(endpoint.ipv6);
    return mapper !== undefined;
  }
}

/** Throws if two rules would claim the same packet. */
export function checkRules(rules: readonly MapRule[]): void {
  const claims = new Map<string, MapRule>();
  const claim = (what: string, rule: MapRule, clashes = (_other: MapRule) => true): void => {
    const other = claims.get(what) ?? rule;
    claims.set(what, other);
    const isRepeat = (): boolean => formatRule({ ...other, fmr: rule.fmr }) === formatRule(rule);
    if (other === rule || !clashes(other) || isRepeat()) return;
    throw invalidInput(
      `two rules claim ${what}: ${formatRule(other)} and ${formatRule(rule)}`,
      "Give each its own prefixes. Rules may share an IPv4 prefix only with one offset, one PSID length and a psid each.",
    );
  };
  for (const rule of rules) {
    const { ipv6Prefix, ipv4Prefix, psid, psidLength, offset } = rule;
    claim(formatPrefix(ipv6Prefix), rule);
    claim(
      formatPrefix(ipv4Prefix),
      rule,
      (other) =>
        psid === undefined || other.psid === undefined || other.psidLength !== psidLength ||
        other.offset !== offset,
    );
    if (psid !== undefined) claim(`PSID ${psid} of ${formatPrefix(ipv4Prefix)}`, rule);
  }
}
