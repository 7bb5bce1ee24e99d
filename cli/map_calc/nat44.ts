import { invalidInput, locate } from "../../lib/base/errors.ts";
import { formatPrefix, ipv4Prefix, wordMask } from "../../lib/ip/prefix.ts";
import { formatBinary } from "../../lib/map/bits.ts";
import * as nat44 from "../../lib/map/nat44.ts";
import { PORT_BITS } from "../../lib/map/port_set.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import type { Painter } from "../framework/output.ts";
import { repeated } from "../framework/settings.ts";
import { outputSettings } from "./formats.ts";
import { formatBits, formatDiagram, formatPsid, formatReport, summarisePorts } from "./layout.ts";
import { checkInterfaceIsUsed, formatRuleSet, INTERFACE_SETTING } from "./nft.ts";
import { runQueries } from "./queries.ts";

const { NAT44_FIELDS } = nat44;

export function registerNat44(parent: Parser): void {
  addCommand(parent, {
    name: "nat44",
    summary: "the addresses and ports of a stateless NAT44",
    description: "Converts between a subscriber's internal IPv4 address and the external address and ports " +
      "that follow from it (draft-tsou-stateless-nat44-01).",
    operands: { "<query...>": 'an internal address, EXTERNAL:PORT, or "-" for one on each line of stdin' },
    settings: {
      rule: repeated(
        { placeholder: "RULE", parse: nat44.parseNat44Rule, format: nat44.formatNat44Rule },
        "INTERNAL,EXTERNAL[,mask=BITS]: two prefixes, and a binary digit for each bit of the PSID",
      ),
      ...outputSettings(NAT44_FIELDS, "nft"),
      interface: INTERFACE_SETTING,
    },
    examples: [
      "natkit map-calc nat44 --rule 10.0.0.0/19,192.0.2.0/24 192.0.2.1:60000",
      "natkit map-calc nat44 --rule 10.0.0.0/16,192.0.2.0/24,mask=00111111 10.0.1.47 --json",
    ],
    run({ values }, queries) {
      if (values.rule.length === 0) {
        throw invalidInput("--rule is missing", "Add it, as in --rule 10.0.0.0/19,192.0.2.0/24.");
      }
      checkInterfaceIsUsed(values);
      const table = locate("--rule", () => new nat44.Nat44Table(values.rule));
      return runQueries<nat44.Nat44Subscriber>(
        {
          variablePrefix: "MAP",
          fields: NAT44_FIELDS,
          find: (query) => nat44.findNat44Subscriber(table, query),
          explain: explainSubscriber,
          // Section 7: the subscriber's router translates to its internal address.
          ruleSet: (found) =>
            formatRuleSet(ipv4Prefix(found.internal, 32), NAT44_FIELDS.portRanges(found), values.interface),
        },
        values,
        queries,
      );
    },
  });
}

function explainSubscriber(subscriber: nat44.Nat44Subscriber, query: string, paint: Painter): string {
  const { rule: { internal, external, psidLength }, psid } = subscriber;
  const suffixLength = 32 - external.length;
  const suffix = (subscriber.internal & ~wordMask(internal.length)) >>> psidLength;
  const psidBits = formatBinary(psid, psidLength);
  const mask = NAT44_FIELDS.mask(subscriber);
  const portPattern = [...psidBits].map((bit, at) => mask[at] === "1" ? bit : "x").join("");
  const address = formatDiagram([
    { label: "internal prefix", bits: internal.length, value: formatPrefix(internal) },
    {
      label: "external suffix",
      bits: suffixLength,
      value: formatBits(suffix, suffixLength),
      colour: "green",
    },
    { label: "PSID", bits: psidLength, value: psidBits, colour: "yellow" },
  ], paint);
  const port = formatDiagram([
    { label: "PSID under the mask", bits: psidLength, value: portPattern, colour: "yellow" },
    { label: "rest of the port", bits: PORT_BITS - psidLength, value: "x".repeat(PORT_BITS - psidLength) },
  ], paint);
  return formatReport(
    paint("bold", query),
    [
      ["Internal address", NAT44_FIELDS.internal(subscriber)],
      ["External address", NAT44_FIELDS.external(subscriber)],
      ["PSID", formatPsid(psid, psidLength)],
      ["Ports", summarisePorts(NAT44_FIELDS.portRanges(subscriber))],
      ["Rule", NAT44_FIELDS.rule(subscriber)],
    ],
    address,
    port,
  );
}
