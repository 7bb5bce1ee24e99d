import type { Ipv4 } from "../ip/address.ts";
import { comparePrefixes, contains, type Prefix } from "../ip/prefix.ts";
import { buildPrefixTable, PrefixTable } from "../ip/prefix_table.ts";
import type { MapRule } from "./rule.ts";
import { RuleMapper } from "./rule_mapper.ts";

/** The rules that have the same prefix, as those of one address with provisioned PSIDs do. */
export interface RuleGroup {
  readonly prefix: Prefix;
  readonly mappers: readonly RuleMapper[];
  /** The next longest match. */
  readonly wider: RuleGroup | undefined;
}

/** Longest match over a domain's rules, by either family. Each side is built when it is first used. */
export class RuleTable {
  readonly #mappers: readonly RuleMapper[];
  #byIpv4: GroupIndex | undefined;
  #byIpv6: GroupIndex | undefined;

  /** A rule that is repeated counts once, with or without its `fmr` flag. */
  constructor(rules: Iterable<MapRule>) {
    const distinct = new Map<string, MapRule>();
    for (const rule of rules) {
      const { ipv6Prefix: v6, ipv4Prefix: v4, eaLength, offset, psidLength, psid, legacy } = rule;
      const key = [v6.address, v6.length, v4.address, v4.length, eaLength, offset, psidLength, psid, legacy]
        .join();
      if (!distinct.get(key)?.fmr) distinct.set(key, rule);
    }
    this.#mappers = Array.from(distinct.values(), (rule) => new RuleMapper(rule));
  }

  matchIpv4(address: Ipv4): RuleGroup | undefined {
    const { table, groups } = this.#byIpv4 ??= indexGroups(this.#mappers, "ipv4Prefix");
    const index = table.lookup(address, 0, 0, 0);
    return index < 0 ? undefined : groups[index];
  }

  matchIpv6(address: Int32Array): RuleGroup | undefined {
    const { table, groups } = this.#byIpv6 ??= indexGroups(this.#mappers, "ipv6Prefix");
    const index = table.lookup(address[0], address[1], address[2], address[3]);
    return index < 0 ? undefined : groups[index];
  }
}

interface GroupIndex {
  readonly table: PrefixTable;
  readonly groups: readonly RuleGroup[];
}

function indexGroups(mappers: readonly RuleMapper[], side: "ipv4Prefix" | "ipv6Prefix"): GroupIndex {
  const groups: RuleGroup[] = [];
  let members: RuleMapper[] = [];
  for (const mapper of mappers.toSorted((a, b) => comparePrefixes(a.rule[side], b.rule[side]))) {
    const prefix = mapper.rule[side];
    // In this order, whatever holds a prefix is the group before it or something that holds that group.
    let wider = groups.at(-1);
    while (wider && !contains(wider.prefix, prefix)) wider = wider.wider;
    if (wider?.prefix.length === prefix.length) members.push(mapper);
    else groups.push({ prefix, mappers: members = [mapper], wider });
  }
  return { table: new PrefixTable(buildPrefixTable(groups.map((group) => group.prefix))), groups };
}

/** Two items whose prefixes, all of one family, share an address. */
export function findOverlap<T>(items: readonly T[], prefixOf: (item: T) => Prefix): [T, T] | undefined {
  const sorted = items.toSorted((a, b) => comparePrefixes(prefixOf(a), prefixOf(b)));
  const inner = sorted.findIndex((item, at) => at > 0 && contains(prefixOf(sorted[at - 1]), prefixOf(item)));
  return inner < 0 ? undefined : [sorted[inner - 1], sorted[inner]];
}
