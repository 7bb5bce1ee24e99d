// The forward chains of nftables, as filters (libnftables-json(5)).
import { tryParseAddress } from "../../ip/endpoint.ts";
import { parsePrefix } from "../../ip/prefix.ts";
import { type Nftables, nftString } from "../../os/nftables.ts";
import { BACKSTOP_SUFFIX, TABLE_PREFIX } from "../gateway/firewall_table.ts";
import {
  type Action,
  addressIn,
  anyOf,
  type Condition,
  deviceIs,
  type Filter,
  negated,
  type Rule,
  UNKNOWN,
} from "./ruleset.ts";

export interface NftChain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
  readonly hook?: string;
  readonly policy?: string;
}

/** What a rule looks at. */
interface Selector {
  readonly meta?: { readonly key: string };
  readonly ct?: { readonly key: string };
  readonly payload?: { readonly protocol?: string; readonly field?: string };
  readonly exthdr?: unknown;
  readonly "&"?: readonly Selector[];
}

interface Statement {
  readonly match?: { readonly op: string; readonly left: Selector; readonly right: unknown };
  readonly vmap?: { readonly key: Selector; readonly data: unknown };
  readonly xt?: { readonly type: string; readonly name: string } | null;
  /** Adds to a set. The rule goes on only if the element's own statements let it. */
  readonly set?: { readonly stmt?: readonly Statement[] };
  readonly jump?: { readonly target: string };
  readonly goto?: { readonly target: string };
}

type SetReader = (name: string) => readonly unknown[] | undefined;

const FAMILIES: Readonly<Record<string, Filter["families"]>> = { ip: [4], ip6: [6], inet: [4, 6] };

const readChains = (nft: Nftables): NftChain[] =>
  nft.list("chains").flatMap(({ chain }) => chain ? [chain as NftChain] : []);

/** natkit's own tables are left out: they refuse only what they are meant to, and count it. */
export function readForwardChains(nft: Nftables): NftChain[] {
  return readChains(nft)
    .filter(({ family, table, hook }) =>
      hook === "forward" && family in FAMILIES && !table.startsWith(TABLE_PREFIX)
    );
}

/** The family and name of each backstop whose main table has gone with its process. */
export function readAbandonedTables(nft: Nftables): string[] {
  const tables = new Set(readChains(nft).map(({ family, table }) => `${family} ${table}`));
  return [...tables].filter((id) =>
    id.includes(` ${TABLE_PREFIX}`) && id.endsWith(BACKSTOP_SUFFIX) &&
    !tables.has(id.slice(0, -BACKSTOP_SUFFIX.length))
  );
}

export function isDormant(nft: Nftables, { family, table }: NftChain): boolean {
  return /^\tflags .*dormant/m.test(nft.run(`list table ${family} ${table}`));
}

export function nftFilter(nft: Nftables, { family, table, name, policy }: NftChain): Filter {
  const sets = new Map<string, readonly unknown[] | undefined>();
  const readSet: SetReader = (wanted) => {
    if (!sets.has(wanted)) {
      const isMap = nft.list(`maps ${family}`).some(({ map }) => {
        const found = map as NftChain | undefined;
        return found?.table === table && found.name === wanted;
      });
      const kind = isMap ? "map" : "set";
      const set = nft.list(`${kind} ${family} ${table} ${wanted}`).find((item) => kind in item)?.[kind];
      sets.set(wanted, set ? (set as { elem?: unknown[] }).elem ?? [] : undefined);
    }
    return sets.get(wanted);
  };
  const chains = new Map<string, Rule[]>();
  return {
    title: `The nftables chain ${family} ${table} ${name}`,
    families: FAMILIES[family],
    entry: name,
    policy: policy === "drop" ? "drop" : "accept",
    rulesOf(chain) {
      const rules = chains.get(chain) ?? nft.list(`chain ${family} ${table} ${chain}`)
        .flatMap(({ rule }) => rule ? parseRule((rule as { expr: Statement[] }).expr, readSet) : []);
      chains.set(chain, rules);
      return rules;
    },
    admit: (device) =>
      ["iifname", "oifname"].map((
        side,
      ) => ["nft", "insert", "rule", family, table, name, side, nftString(device), "accept"]),
  };
}

/** A verdict map gives a rule for each of its entries. */
function parseRule(statements: readonly Statement[], readSet: SetReader): Rule[] {
  const conditions: Condition[] = [];
  for (const statement of statements) {
    const { match, vmap, xt } = statement;
    const action = actionOf(statement);
    if (action) return [{ conditions, action }];
    if (vmap) {
      const entries = elementsOf(vmap.data, readSet) as [unknown, Statement][] | undefined;
      return entries?.map(([key, verdict]) => ({
        conditions: [...conditions, comparison(vmap.key, [key], false)],
        action: actionOf(verdict) ?? "unknown",
      })) ?? [{ conditions, action: "unknown" }];
    }
    if (match) {
      const elements = ["==", "!=", "in"].includes(match.op) ? elementsOf(match.right, readSet) : undefined;
      conditions.push(comparison(match.left, elements, match.op === "!="));
    } else if (dependsOnLoad(statement)) conditions.push(UNKNOWN);
    else if (xt === null) return [{ conditions, action: "unknown" }];
    else if (xt?.type === "match" && xt.name !== "comment") conditions.push(UNKNOWN);
  }
  return [];
}

function dependsOnLoad(statement: Statement): boolean {
  return ["limit", "quota", "ct count", "meter"].some((kind) => kind in statement) ||
    (statement.set?.stmt ?? []).some(dependsOnLoad);
}

function actionOf(statement: Statement): Action | undefined {
  const { jump, goto, xt } = statement;
  const target = jump ?? goto;
  if (target) return { chain: target.target, returns: jump !== undefined };
  if ("reject" in statement || xt?.name === "REJECT") return "drop";
  if ("queue" in statement || xt?.name === "NFQUEUE") return "unknown";
  return (["accept", "drop", "return"] as const).find((verdict) => verdict in statement);
}

function elementsOf(value: unknown, readSet: SetReader): readonly unknown[] | undefined {
  if (typeof value === "string" && value.startsWith("@")) return readSet(value.slice(1));
  return Array.isArray(value) ? value : (value as { set?: unknown[] } | null)?.set ?? [value];
}

function comparison(
  selector: Selector,
  elements: readonly unknown[] | undefined,
  isNegated: boolean,
): Condition {
  // Whether an extension header exists. The probe has none.
  const [first] = elements ?? [];
  if (selector.exthdr && typeof first === "boolean") {
    return ({ family }) => family === 6 && first === isNegated;
  }
  const equal = elements ? anyOf(elements.map((element) => equality(selector, element))) : UNKNOWN;
  const condition = isNegated ? negated(equal) : equal;
  // A header that the packet lacks fails the match, negated or not.
  const { payload, exthdr } = selector["&"]?.[0] ?? selector;
  const header = payload?.protocol ?? "th";
  return (probe) =>
    !exthdr && ["th", "tcp", "ether", probe.family === 4 ? "ip" : "ip6"].includes(header) && condition(probe);
}

function equality({ meta, ct, payload }: Selector, element: unknown): Condition {
  const { prefix } = element as { prefix?: { addr: string; len: number } };
  if (payload?.protocol?.startsWith("ip") && (payload.field === "saddr" || payload.field === "daddr")) {
    const isAddress = typeof element === "string" && tryParseAddress(element) !== undefined;
    const text = prefix ? `${prefix.addr}/${prefix.len}` : isAddress ? element : undefined;
    return text
      ? addressIn(payload.field === "saddr" ? "source" : "destination", parsePrefix(text))
      : UNKNOWN;
  }
  if (typeof element === "object") return UNKNOWN;
  const text = String(element);
  if (ct?.key === "state") return ({ state }) => state === text;
  if (ct?.key === "status" && text === "dnat") return () => false;
  switch (meta?.key ?? payload?.field) {
    case "iif":
    case "iifname":
      return deviceIs("input", text, "*");
    case "oif":
    case "oifname":
      return deviceIs("output", text, "*");
    case "nfproto":
      return ({ family }) => text === `ipv${family}`;
    case "l4proto":
    case "nexthdr":
      return () => text === "tcp" || text === "6";
    case "protocol":
      return ({ family }) => meta ? text === (family === 4 ? "ip" : "ip6") : text === "tcp" || text === "6";
    default:
      return UNKNOWN;
  }
}
