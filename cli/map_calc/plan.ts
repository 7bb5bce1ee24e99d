import { invalidInput } from "../../lib/base/errors.ts";
import {
  formatPrefix,
  type Ipv4Prefix,
  type Ipv6Prefix,
  parseIpv4Prefix,
  parseIpv6Prefix,
} from "../../lib/ip/prefix.ts";
import { type MapPlan, planDomain } from "../../lib/map/plan.ts";
import { excludedPorts, HIGHEST_OFFSET, PORTS, SYSTEM_PORTS } from "../../lib/map/port_set.ts";
import { DEFAULT_OFFSET } from "../../lib/map/rule.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { printJson, printLine } from "../framework/output.ts";
import { defaulted, optional, repeated, required, toggle } from "../framework/settings.ts";
import { choice, integer } from "../framework/value_types.ts";
import { csvCell } from "./escaping.ts";
import { chosenFormat } from "./formats.ts";
import { countOf } from "./layout.ts";

export function registerPlan(parent: Parser): void {
  addCommand(parent, {
    name: "plan",
    summary: "make the rules of a MAP domain from the address blocks you have",
    description: "Makes the rules that serve the most subscribers with at least --min-ports each, or says " +
      "what does not fit. Every format it prints can be given to --rules.",
    settings: {
      ipv4: repeated<Ipv4Prefix>(
        { placeholder: "BLOCK", parse: parseIpv4Prefix, format: formatPrefix },
        "an IPv4 block",
      ),
      ipv6: required<Ipv6Prefix>(
        { placeholder: "BLOCK", parse: parseIpv6Prefix, format: formatPrefix },
        "2001:db8::/32",
        "the IPv6 block that subscribers' prefixes come from",
      ),
      delegatedLength: defaulted(
        { ...integer(1, 128), parse: (text) => integer(1, 128).parse(text.replace(/^\//, "")) },
        56,
        "the length of each subscriber's prefix",
      ),
      minPorts: required(integer(1, PORTS), "1000", "the fewest ports a subscriber may have"),
      offset: defaulted(integer(0, HIGHEST_OFFSET), DEFAULT_OFFSET, "the PSID offset"),
      json: toggle("print JSON"),
      format: optional(choice("text", "json", "csv"), "how to print the plan (default: text)"),
    },
    examples: [
      "natkit map-calc plan --ipv4 192.0.2.0/24 --ipv4 198.51.100.0/25 --ipv6 2001:db8::/40 --min-ports 1000",
      "natkit map-calc plan --ipv4 192.0.2.0/24 --ipv6 2001:db8::/32 --delegated-length 48 --min-ports 240 --offset 4 --json",
    ],
    run({ values }) {
      if (values.ipv4.length === 0) {
        throw invalidInput("--ipv4 is missing", "Add it, as in --ipv4 192.0.2.0/24.");
      }
      const format = chosenFormat(values);
      const plan = planDomain(values);
      if (format === "json") printJson(plan);
      else printLine((format === "csv" ? csvLines(plan) : textLines(plan)).join("\n"));
    },
  });
}

function csvLines({ rules, portCount }: MapPlan): string[] {
  const rows = rules.map(({ rule, subscribers }) => `${csvCell(rule)},${subscribers},${portCount}`);
  return ["rule,subscribers,portCount", ...rows];
}

/** All but the rules is a comment, so that the text is a rule file. */
function textLines(plan: MapPlan): string[] {
  const { rules, subscribers, sharingRatio, psidLength, offset, portCount, unusedIpv6 } = plan;
  const width = rules.reduce((widest, { rule }) => Math.max(widest, rule.length), 0);
  const sharing = psidLength === 0
    ? "No address is shared"
    : `${sharingRatio} share each address: PSID length ${psidLength}, offset ${offset}`;
  const givesSystemPorts = psidLength > 0 && excludedPorts(plan) < SYSTEM_PORTS;
  return [
    `# ${countOf(subscribers, "subscriber")} with ${countOf(portCount, "port")} each. ${sharing}.`,
    ...givesSystemPorts ? [`# With offset ${offset}, some subscribers get system ports (0-1023).`] : [],
    ...rules.map((planned) =>
      `${planned.rule.padEnd(width)}  # ${countOf(planned.subscribers, "subscriber")}`
    ),
    `# Unused IPv6: ${unusedIpv6.join(" ") || "none"}`,
  ];
}
