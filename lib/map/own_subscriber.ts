import { invalidInput, NatkitError } from "../base/errors.ts";
import { ipv6ToWords } from "../ip/address.ts";
import { contains, formatPrefix, type Ipv6Prefix } from "../ip/prefix.ts";
import type { MapRule } from "./rule.ts";
import { RuleMapper } from "./rule_mapper.ts";
import { type Subscriber, subscriberOfPrefix } from "./subscriber.ts";

/** What a CE with this end-user prefix has, under the longest of its provider's rules that fits. */
export function findOwnSubscriber(rules: readonly MapRule[], delegated: Ipv6Prefix): Subscriber {
  // A rule without EA bits is one subscriber's, and may name a part of the delegated prefix or an address in it.
  const isInside = (rule: MapRule): boolean => rule.eaLength === 0 && contains(delegated, rule.ipv6Prefix);
  const [rule] = rules.filter((rule) => contains(rule.ipv6Prefix, delegated) || isInside(rule))
    .sort((a, b) => b.ipv6Prefix.length - a.ipv6Prefix.length);
  if (rule === undefined) {
    throw invalidInput(
      `no rule covers the delegated prefix ${formatPrefix(delegated)}`,
      "Check --pd against the rules' IPv6 prefixes.",
    );
  }
  const { address, length } = isInside(rule) ? rule.ipv6Prefix : delegated;
  try {
    return subscriberOfPrefix(new RuleMapper(rule), ipv6ToWords(address), length);
  } catch (error) {
    throw error instanceof NatkitError ? invalidInput(error.message, error.remedy) : error;
  }
}
