import { locate } from "../../lib/base/errors.ts";
import { formatIpv4, formatIpv6, type Ipv4, type Ipv6, parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import type { Finding } from "../../lib/map/query.ts";
import { EmbeddingPrefix, findEmbedded, parseTranslationPrefix } from "../../lib/map/rfc6052.ts";
import { addCommand, type Parser, type Topic } from "../framework/command.ts";
import { outputSettings } from "./formats.ts";
import { runQueries } from "./queries.ts";

interface Pair extends Finding {
  readonly ipv4: Ipv4;
  readonly ipv6: Ipv6;
}

const FIELDS = {
  ipv4: (pair: Pair): string => formatIpv4(pair.ipv4),
  ipv6: (pair: Pair): string => formatIpv6(pair.ipv6),
};

export function registerEmbedding(parent: Parser): void {
  addDirection(parent, "ipv4", {
    name: "embed",
    summary: "put an IPv4 address into a translation prefix (RFC 6052)",
    examples: [
      "natkit map-calc embed 64:ff9b::/96 192.0.2.33",
      "natkit map-calc embed 2001:db8:100::/40 192.0.2.33 198.51.100.7 --json",
    ],
  }, (prefix, query) => {
    const ipv4 = parseIpv4(query);
    return { ipv4, ipv6: prefix.embed(ipv4) };
  });
  addDirection(parent, "ipv6", {
    name: "extract",
    summary: "take the IPv4 address out of an IPv6 address (RFC 6052)",
    examples: [
      "natkit map-calc extract 64:ff9b::/96 64:ff9b::c000:221",
      "echo 2001:db8:1c0:2:21:: | natkit map-calc extract 2001:db8:100::/40 -",
    ],
  }, (prefix, query) => {
    const ipv6 = parseIpv6(query);
    return { ipv4: findEmbedded(prefix, ipv6), ipv6 };
  });
}

function addDirection(
  parent: Parser,
  from: keyof typeof FIELDS,
  topic: Topic,
  find: (prefix: EmbeddingPrefix, query: string) => Pair,
): void {
  addCommand(parent, {
    ...topic,
    operands: {
      "<prefix>": "a /32, /40, /48, /56, /64 or /96",
      [`<${from}...>`]: 'an address, or "-" for one on each line of stdin',
    },
    settings: outputSettings(FIELDS),
    run({ values }, [prefixText, ...queries]) {
      const prefix = new EmbeddingPrefix(locate("the prefix", () => parseTranslationPrefix(prefixText)));
      const explain = FIELDS[from === "ipv4" ? "ipv6" : "ipv4"];
      return runQueries<Pair>(
        {
          variablePrefix: "MAP",
          fields: FIELDS,
          isBrief: true,
          find: (query) => find(prefix, query),
          explain,
        },
        values,
        queries,
      );
    },
  });
}
