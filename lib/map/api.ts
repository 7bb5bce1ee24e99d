// The address and port arithmetic for library users: text in, plain objects out.
import { locate } from "../base/errors.ts";
import { decodeText } from "../base/text.ts";
import { formatIpv4, formatIpv6, parseIpv4, parseIpv6 } from "../ip/address.ts";
import { parseIpv4Prefix, parseIpv6Prefix } from "../ip/prefix.ts";
import { findNat44Subscriber, NAT44_FIELDS, type Nat44Answer, Nat44Table, parseNat44Rule } from "./nat44.ts";
import { type MapPlan, planDomain } from "./plan.ts";
import { answerOf } from "./query.ts";
import { EmbeddingPrefix, findEmbedded, parseTranslationPrefix } from "./rfc6052.ts";
import { createRule, DEFAULT_OFFSET } from "./rule.ts";
import { RuleTable } from "./rule_table.ts";
import { formatRule, parseRule } from "./rule_text.ts";
import { findSubscriber, MAP_FIELDS, type MapAnswer } from "./subscriber.ts";
import {
  checkSharing,
  findSuffixNode,
  type Sharing,
  SUFFIX_FIELDS,
  type SuffixAnswer,
  SuffixPrefix,
} from "./suffix.ts";

/** A set of rules that can be asked who has an address or a port. */
export interface Domain<Result> {
  /**
   * Answers one query. Throws a `NatkitError` that gives the reason: its code is `invalid-input` for text
   * that is no query, and `not-found` when the rules give no answer.
   */
  lookup(query: string): Result;
}

/** What an operator has to build a MAP domain from. */
export interface PlanRequest {
  /** The IPv4 blocks to share out. */
  readonly ipv4: readonly string[];
  /** The IPv6 block that subscribers' prefixes come from. */
  readonly ipv6: string;
  /** The length of the prefix delegated to each subscriber. */
  readonly delegatedLength: number;
  /** The fewest ports a subscriber may have. */
  readonly minPorts: number;
  /** The PSID offset; 6 when absent. */
  readonly offset?: number;
}

/**
 * A MAP domain (RFC 7597, RFC 7599). A rule is `IPV6PREFIX,IPV4PREFIX,EA-BITS`, then any of `,offset=N`,
 * `,psid-length=N`, `,psid=N`, `,fmr` and `,legacy`. A query is an end-user prefix, an address in one, or
 * `IPV4:PORT`. Throws a `NatkitError` for an inconsistent rule.
 *
 * ```ts
 * import { createMapDomain } from "natkit";
 *
 * const domain = createMapDomain(["2001:db8::/40,192.0.2.0/24,16"]);
 * console.log(domain.lookup("192.0.2.18:1232").prefix); // 2001:db8:12:3400::/56
 * ```
 */
export function createMapDomain(rules: readonly string[]): Domain<MapAnswer> {
  const table = new RuleTable(parseEach(rules, parseRule));
  return { lookup: (query) => answerOf(query, findSubscriber(table, query), MAP_FIELDS) };
}

/**
 * Reads the contents of a rule file: one rule a line, or CSV, TSV, JSON or TOML with named columns. Bytes
 * may be UTF-8 or UTF-16. `name` stands for the file in errors.
 *
 * ```ts
 * import { parseMapRules } from "natkit";
 *
 * console.log(await parseMapRules("IPv6 prefix;IPv4 prefix;EA bits\n2001:db8::/40;192.0.2.0/24;16\n"));
 * ```
 */
export async function parseMapRules(
  contents: string | Uint8Array,
  name = "the rule file",
): Promise<string[]> {
  const { parseRuleFile } = await import("./rule_file.ts");
  const bytes = typeof contents === "string" ? new TextEncoder().encode(contents) : contents;
  return (await parseRuleFile(decodeText(bytes), name, createRule)).map(formatRule);
}

/**
 * The rules that serve the most subscribers with at least `minPorts` each. Throws a `NatkitError` that says
 * what does not fit.
 *
 * ```ts
 * import { planMapDomain } from "natkit";
 *
 * const plan = planMapDomain({ ipv4: ["192.0.2.0/24"], ipv6: "2001:db8::/32", delegatedLength: 56, minPorts: 1000 });
 * console.log(plan.subscribers); // 16384
 * ```
 */
export function planMapDomain(request: PlanRequest): MapPlan {
  const { ipv4, ipv6, offset = DEFAULT_OFFSET } = request;
  return planDomain({ ...request, ipv4: ipv4.map(parseIpv4Prefix), ipv6: parseIpv6Prefix(ipv6), offset });
}

/**
 * The IPv6 address that stands for an IPv4 address under a translation prefix (RFC 6052).
 *
 * ```ts
 * import { embedIpv4 } from "natkit";
 *
 * console.log(embedIpv4("64:ff9b::/96", "192.0.2.33")); // 64:ff9b::c000:221
 * ```
 */
export function embedIpv4(prefix: string, ipv4: string): string {
  return formatIpv6(new EmbeddingPrefix(parseTranslationPrefix(prefix)).embed(parseIpv4(ipv4)));
}

/**
 * The IPv4 address inside an IPv6 address (RFC 6052). Throws a `NatkitError` with the code `not-found` for
 * an address outside the prefix.
 *
 * ```ts
 * import { extractIpv4 } from "natkit";
 *
 * console.log(extractIpv4("64:ff9b::/96", "64:ff9b::c000:221")); // 192.0.2.33
 * ```
 */
export function extractIpv4(prefix: string, ipv6: string): string {
  return formatIpv4(findEmbedded(new EmbeddingPrefix(parseTranslationPrefix(prefix)), parseIpv6(ipv6)));
}

/**
 * Nodes that share IPv4 addresses by a port-range suffix (draft-bcx-address-fmt-extension-02). A query is
 * a node's IPv6 address, or `IPV4:PORT`, which needs the ratio.
 *
 * ```ts
 * import { createSuffixDomain } from "natkit";
 *
 * console.log(createSuffixDomain("2001:db8::/32", { ratio: 128 }).lookup("192.0.2.33:133").index); // 5
 * ```
 */
export function createSuffixDomain(prefix: string, sharing: Sharing = {}): Domain<SuffixAnswer> {
  checkSharing(sharing);
  const addresses = new SuffixPrefix(parseTranslationPrefix(prefix));
  return { lookup: (query) => answerOf(query, findSuffixNode(addresses, sharing, query), SUFFIX_FIELDS) };
}

/**
 * A stateless NAT44 (draft-tsou-stateless-nat44-01). A rule is `INTERNAL,EXTERNAL[,mask=BITS]`. A query is
 * an internal address, or `EXTERNAL:PORT`.
 *
 * ```ts
 * import { createNat44Domain } from "natkit";
 *
 * console.log(createNat44Domain(["10.0.0.0/19,192.0.2.0/24"]).lookup("192.0.2.1:60000").internal); // 10.0.0.61
 * ```
 */
export function createNat44Domain(rules: readonly string[]): Domain<Nat44Answer> {
  const table = new Nat44Table(parseEach(rules, parseNat44Rule));
  return { lookup: (query) => answerOf(query, findNat44Subscriber(table, query), NAT44_FIELDS) };
}

function parseEach<Rule>(rules: readonly string[], parse: (text: string) => Rule): Rule[] {
  return rules.map((rule, index) => locate(`rule ${index + 1}`, () => parse(rule)));
}
