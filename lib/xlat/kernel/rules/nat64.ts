// The stateless part of a NAT64 (RFC 6146), around the lookup of its flows.
import type { Nat64Rules } from "../../nat64/mapper.ts";
import { passIfIn } from "../program/addresses.ts";
import { DESTINATION, type FlowPieces, type Mapping, PASS, SOURCE } from "../program/frame.ts";
import type { Tables } from "../program/tables.ts";
import { underPrefix } from "./prefix.ts";

export function nat64Mapping(rules: Nat64Rules, tables: Tables, flows: FlowPieces): Mapping {
  const { prefix, allowed, sharesOwnAddresses } = rules;
  const { embed, extract } = underPrefix(prefix, rules.strictWkp);
  const pool = rules.napt.policy.pool.map((entry) => entry.prefix);
  return {
    sharesOwnAddresses,
    toIpv4: [
      // Section 5.4.
      passIfIn(SOURCE, prefix),
      allowed ? tables.findSlot("allowed", allowed, 6, SOURCE.ipv6, PASS) : [],
      extract(DESTINATION),
      // A hairpin (section 3.8).
      passIfIn(DESTINATION, ...pool),
      flows.outbound(),
    ],
    toIpv6: [passIfIn(SOURCE, ...pool), embed(SOURCE), flows.inbound()],
  };
}
