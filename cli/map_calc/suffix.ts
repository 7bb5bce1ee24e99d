import { locate } from "../../lib/base/errors.ts";
import { formatPrefix, type Ipv6Prefix } from "../../lib/ip/prefix.ts";
import { formatBinary } from "../../lib/map/bits.ts";
import * as suffix from "../../lib/map/suffix.ts";
import { translationPrefix } from "../framework/address_types.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import type { Painter } from "../framework/output.ts";
import { optional, required } from "../framework/settings.ts";
import { integer } from "../framework/value_types.ts";
import { outputSettings } from "./formats.ts";
import { countOf, formatDiagram, formatReport, summarisePorts } from "./layout.ts";
import { runQueries } from "./queries.ts";

const { HIGHEST_RATIO, INDEX_BITS, SUFFIX_FIELDS } = suffix;

export function registerSuffix(parent: Parser): void {
  addCommand(parent, {
    name: "suffix",
    summary: "addresses that hold a port range in their RFC 6052 suffix",
    description: "Converts between an IPv4 address and port and the IPv6 node that has them, where node K " +
      "of N has the ports that leave K when divided by N (draft-bcx-address-fmt-extension-02).",
    operands: { "<query...>": 'IPV4:PORT, IPV4 with --index, an IPv6 address, or "-" for lines of stdin' },
    settings: {
      prefix: required(translationPrefix, "2001:db8::/32", "the translation prefix, /64 or shorter"),
      ratio: optional(integer(1, HIGHEST_RATIO), "how many nodes share an address; needed for IPv4 queries"),
      index: optional(integer(0, HIGHEST_RATIO - 1, "K"), "which node, for an IPv4 address without a port"),
      ...outputSettings(SUFFIX_FIELDS),
    },
    examples: [
      "natkit map-calc suffix --prefix 2001:db8::/32 --ratio 128 192.0.2.33:133",
      "natkit map-calc suffix --prefix 2001:db8::/32 --ratio 128 --index 5 192.0.2.33 --field ipv6",
      "natkit map-calc suffix --prefix 2001:db8::/32 2001:db8:c000:221:70:500::",
    ],
    run({ values }, queries) {
      const prefix = locate("--prefix", () => new suffix.SuffixPrefix(values.prefix));
      locate("--ratio", () => suffix.checkSharing({ ratio: values.ratio }));
      locate("--index", () => suffix.checkSharing(values));
      return runQueries<suffix.SuffixNode>(
        {
          variablePrefix: "MAP",
          fields: SUFFIX_FIELDS,
          find: (query) => suffix.findSuffixNode(prefix, values, query),
          explain: (node, query, paint) => explainNode(values.prefix, node, query, paint),
        },
        values,
        queries,
      );
    },
  });
}

function explainNode(prefix: Ipv6Prefix, node: suffix.SuffixNode, query: string, paint: Painter): string {
  const ipv4 = SUFFIX_FIELDS.ipv4(node);
  const diagram = formatDiagram([
    { label: "prefix", bits: prefix.length, value: formatPrefix(prefix) },
    { label: "IPv4, zero octet", bits: 40, value: ipv4, colour: "green" },
    { label: "log2 ratio", bits: 4, value: formatBinary(Math.log2(node.ratio), 4), colour: "cyan" },
    { label: "index", bits: INDEX_BITS, value: formatBinary(node.index, INDEX_BITS), colour: "yellow" },
    { label: "zero", bits: 72 - prefix.length, value: "0" },
  ], paint);
  return formatReport(paint("bold", query), [
    ["IPv4 address", ipv4],
    ["IPv6 address", SUFFIX_FIELDS.ipv6(node)],
    ["Suffix", `${SUFFIX_FIELDS.suffix(node)}: index ${node.index} among ${countOf(node.ratio, "node")}`],
    ["Ports", summarisePorts(SUFFIX_FIELDS.portRanges(node))],
  ], diagram);
}
