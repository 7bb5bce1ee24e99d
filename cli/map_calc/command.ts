import { invalidInput } from "../../lib/base/errors.ts";
import { closest, quote } from "../../lib/base/text.ts";
import { ipv4Prefix } from "../../lib/ip/prefix.ts";
import { RuleTable } from "../../lib/map/rule_table.ts";
import { findSubscriber, MAP_FIELDS, type Subscriber } from "../../lib/map/subscriber.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { outputSettings } from "./formats.ts";
import { explainSubscriber } from "./map_report.ts";
import { checkInterfaceIsUsed, formatRuleSet, INTERFACE_SETTING } from "./nft.ts";
import { runQueries } from "./queries.ts";
import { loadRules, RULE_SETTINGS } from "./rule_sources.ts";

const RULE = "--rule 2001:db8::/40,192.0.2.0/24,16";

const SUBCOMMANDS = ["embed", "extract", "plan", "suffix", "nat44", "openwrt"];

export async function register(program: Parser, args: readonly string[]): Promise<void> {
  const command = addCommand(program, {
    name: "map-calc",
    summary: "work out a subscriber's addresses and ports, or the subscriber behind them",
    description:
      "Works out what a subscriber of a MAP domain (RFC 7597, RFC 7599) has: from an IPv6 prefix " +
      "to the IPv4 address and ports, and back. The commands below do the same for other mappings.",
    operands: {
      "[query...]": 'an end-user IPv6 prefix, a CE address, IPV4:PORT, or "-" for one on each line of stdin',
    },
    settings: { ...RULE_SETTINGS, ...outputSettings(MAP_FIELDS, "nft"), interface: INTERFACE_SETTING },
    examples: [
      `natkit map-calc ${RULE} 2001:db8:12:3400::/56`,
      `natkit map-calc ${RULE} 192.0.2.18:1232 --json`,
      `natkit map-calc ${RULE} 2001:db8:12:3400::/56 --format nft --interface map0`,
      `printf '%s\\n' 192.0.2.18:1232 192.0.2.7:50000 | natkit map-calc ${RULE} --field prefix -`,
      "natkit map-calc --dhcp 0059000d001018c00002002820010db800 2001:db8:12:3400::/56 --format env",
    ],
    async run({ values }, queries) {
      const isFirstWord = queries.length > 0 && queries[0] === args[args.indexOf("map-calc") + 1];
      const meant = isFirstWord && closest(queries[0].toLowerCase(), SUBCOMMANDS);
      if (meant) throw invalidInput(`unknown command ${quote(queries[0])}`, `Did you mean ${meant}?`);
      checkInterfaceIsUsed(values);
      const table = new RuleTable(await loadRules(values));
      return runQueries<Subscriber>(
        {
          variablePrefix: "MAP",
          fields: MAP_FIELDS,
          find: (query) => findSubscriber(table, query),
          explain: explainSubscriber,
          ruleSet: (found) =>
            formatRuleSet(
              ipv4Prefix(found.ipv4, MAP_FIELDS.ipv4Length(found)),
              MAP_FIELDS.portRanges(found),
              values.interface,
            ),
        },
        values,
        queries,
      );
    },
  });
  // Describing the other commands would take a tenth of a plain query's time.
  const isPlainQuery = args[0] === "map-calc" &&
    !args.some((arg) => arg === "--help" || arg.startsWith("-h") || SUBCOMMANDS.includes(arg));
  if (!isPlainQuery) (await import("./subcommands.ts")).registerSubcommands(command);
}
