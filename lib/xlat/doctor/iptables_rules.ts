// The output of iptables-save, as filters.
import type { Family } from "../../ip/endpoint.ts";
import { parsePrefix } from "../../ip/prefix.ts";
import type { SavedRules } from "../../os/iptables.ts";
import type { Command } from "./finding.ts";
import {
  type Action,
  addressIn,
  type Condition,
  deviceIs,
  type Filter,
  negated,
  type Rule,
  UNKNOWN,
} from "./ruleset.ts";

const VERDICTS: ReadonlyMap<string, Action> = new Map([
  ["ACCEPT", "accept"],
  ["DROP", "drop"],
  ["REJECT", "drop"],
  ["RETURN", "return"],
  ["QUEUE", "unknown"],
  ["NFQUEUE", "unknown"],
]);

export function parseIptables({ program, text }: SavedRules, family: Family): Filter[] {
  return text.split(/^\*/m).slice(1).flatMap((section): Filter[] => {
    const [table, ...lines] = section.split("\n");
    const policy = /^:FORWARD (\w+)/m.exec(section)?.[1];
    if (policy === undefined) return [];
    const chains = new Map(
      lines.filter((line) => line.startsWith(":")).map((line) => [line.slice(1).split(" ")[0], [] as Rule[]]),
    );
    for (const line of lines.filter((line) => line.startsWith("-A "))) {
      const [, chain, ...words] = line.match(/"(?:\\.|[^"\\])*"|\S+/g) ?? [];
      chains.get(chain)?.push(...parseRule(words, chains));
    }
    const hasUfw = chains.has(family === 4 ? "ufw-before-forward" : "ufw6-before-forward");
    const hasDocker = chains.has("DOCKER-USER");
    const owners = [...hasDocker ? ["Docker"] : [], ...hasUfw ? ["UFW"] : []].join(" and ");
    return [{
      title: `The FORWARD chain of ${program}${table === "filter" ? "" : ` -t ${table}`}${
        owners && `, set up by ${owners},`
      }`,
      families: [family],
      entry: "FORWARD",
      policy: policy === "ACCEPT" ? "accept" : "drop",
      rulesOf: (chain) => chains.get(chain) ?? [],
      admit: (device) =>
        ["in", "out"].map((way): Command =>
          // UFW keeps its own rules across a reboot, and Docker leaves DOCKER-USER alone.
          hasUfw ? ["ufw", "route", "prepend", "allow", way, "on", device] : [
            program,
            ...table === "filter" ? [] : ["-t", table],
            ...["-I", hasDocker ? "DOCKER-USER" : "FORWARD", `-${way[0]}`, device, "-j", "ACCEPT"],
          ]
        ),
    }];
  });
}

/** Nothing for a rule that only counts, logs or marks. */
function parseRule(words: readonly string[], chains: ReadonlyMap<string, unknown>): Rule[] {
  const conditions: Condition[] = [];
  for (let at = 0; at < words.length; at++) {
    const [option, value = ""] = [words[at], words[at + 1]];
    if (option === "-j" || option === "-g") {
      const action = chains.has(value) ? { chain: value, returns: option === "-j" } : VERDICTS.get(value);
      return action ? [{ conditions, action }] : [];
    }
    if (option === "--comment") at++;
    else if (option.startsWith("-") && option !== "-m") {
      const condition = conditionOf(option, value);
      conditions.push(words[at - 1] === "!" ? negated(condition) : condition);
    }
  }
  return [];
}

function conditionOf(option: string, value: string): Condition {
  switch (option) {
    case "-i":
    case "-o":
      return deviceIs(option === "-i" ? "input" : "output", value, "+");
    case "-s":
    case "-d":
      // A mask that is not a prefix is written out.
      return /\/\d+$/.test(value)
        ? addressIn(option === "-s" ? "source" : "destination", parsePrefix(value))
        : UNKNOWN;
    case "-p":
      return () => ["tcp", "6", "all"].includes(value);
    case "--state":
    case "--ctstate":
      return ({ state }) =>
        value.split(",").includes(state.toUpperCase()) || (/SNAT/.test(value) ? undefined : false);
    case "-f":
    case "--rt-type":
    case "--physdev-is-bridged":
      return () => false;
    default:
      return UNKNOWN;
  }
}
