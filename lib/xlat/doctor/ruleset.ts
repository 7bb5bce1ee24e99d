// Firewall rules in one form for nftables and iptables, and what they do to a packet that is partly unknown.
import type { Family } from "../../ip/endpoint.ts";
import { contains, type Prefix } from "../../ip/prefix.ts";
import type { Command } from "./finding.ts";

/** A TCP segment being forwarded. Not a ping, which many firewalls pass while they drop all else. */
export interface Probe {
  readonly family: Family;
  readonly input: string;
  readonly output: string;
  readonly state: "new" | "established";
  /** Each address is in one of these prefixes, or with none, anywhere. */
  readonly source: readonly Prefix[];
  readonly destination: readonly Prefix[];
}

/** Undefined where it depends on what the probe does not say. */
export type Truth = boolean | undefined;
export type Condition = (probe: Probe) => Truth;

export type Action = "accept" | "drop" | "return" | "unknown" | {
  readonly chain: string;
  readonly returns: boolean;
};

export interface Rule {
  readonly conditions: readonly Condition[];
  readonly action: Action;
}

/** A chain on the forward hook. A packet must pass every one. */
export interface Filter {
  /** Names it to the user. */
  readonly title: string;
  readonly families: readonly Family[];
  readonly entry: string;
  readonly policy: "accept" | "drop";
  rulesOf(chain: string): readonly Rule[];
  /** The commands that let a device's traffic through. */
  admit(device: string): Command[];
}

export const UNKNOWN: Condition = () => undefined;

export function negated(condition: Condition): Condition {
  return (probe) => {
    const truth = condition(probe);
    return truth === undefined ? undefined : !truth;
  };
}

export function anyOf(conditions: readonly Condition[]): Condition {
  return (probe) => {
    const truths = conditions.map((condition) => condition(probe));
    return truths.includes(true) ? true : truths.includes(undefined) ? undefined : false;
  };
}

export function deviceIs(side: "input" | "output", pattern: string, wildcard: "*" | "+"): Condition {
  return (probe) =>
    pattern.endsWith(wildcard) ? probe[side].startsWith(pattern.slice(0, -1)) : probe[side] === pattern;
}

export function addressIn(side: "source" | "destination", prefix: Prefix): Condition {
  return ({ [side]: possible }) => {
    if (prefix.length === 0) return true;
    if (possible.length === 0) return undefined;
    if (possible.every((inner) => contains(prefix, inner))) return true;
    return possible.some((other) => contains(prefix, other) || contains(other, prefix)) ? undefined : false;
  };
}

type Ending = "accept" | "drop" | "return";

/** The kernel's limit on nested jumps. */
const DEEPEST = 16;

export function passes(filter: Filter, probe: Probe): Truth {
  const known = new Map<string, Set<Ending>>();
  const endingsOf = (chain: string, depth: number): Set<Ending> => {
    const endings = known.get(chain) ?? new Set<Ending>();
    if (known.has(chain)) return endings;
    known.set(chain, endings);
    for (const { conditions, action } of filter.rulesOf(chain)) {
      const truths = conditions.map((condition) => condition(probe));
      if (truths.includes(false)) continue;
      const results = new Set<Ending>(
        typeof action === "object" && depth < DEEPEST
          ? endingsOf(action.chain, depth + 1)
          : typeof action === "object" || action === "unknown"
          ? ["accept", "drop"]
          : [action],
      );
      const comesBack = typeof action === "object" && action.returns && results.delete("return");
      for (const ending of results) endings.add(ending);
      if (!comesBack && !truths.includes(undefined)) return endings;
    }
    return endings.add("return");
  };
  const verdicts = new Set(
    [...endingsOf(filter.entry, 0)].map((ending) => ending === "return" ? filter.policy : ending),
  );
  return verdicts.size > 1 ? undefined : verdicts.has("accept");
}
