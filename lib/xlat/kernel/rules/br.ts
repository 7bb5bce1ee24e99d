// The Border Relay: RFC 7599 sections 8.3 and 8.4, RFC 7597 section 8, RFC 7596 section 6.2.
// It passes a hairpin, and a packet from outside that has a subscriber's source.
import type { BrRules } from "../../softwire/br_mappers.ts";
import { DESTINATION, type Mapping, SOURCE } from "../program/frame.ts";
import type { Tables } from "../program/tables.ts";
import { RulePieces } from "./map_rules.ts";
import { underPrefix } from "./prefix.ts";
import { bindingDirectory, SubscriberPieces } from "./subscribers.ts";

export function brMapping({ carriage, rules, bindings }: BrRules, tables: Tables): Mapping {
  if (carriage.type === "map-t") {
    const subscribers = new RulePieces(rules, true, tables);
    const outside = underPrefix(carriage.dmr, carriage.strictWkp);
    return {
      toIpv6: [subscribers.passIfCovered(SOURCE), subscribers.locate(DESTINATION), outside.embed(SOURCE)],
      toIpv4: [
        outside.extract(DESTINATION),
        subscribers.passIfCovered(DESTINATION),
        subscribers.extract(SOURCE),
      ],
    };
  }
  const subscribers = bindings
    ? new SubscriberPieces(bindingDirectory(bindings), tables)
    : new RulePieces(rules, false, tables);
  return {
    tunnel: { address: carriage.br, encapsulationLimit: carriage.encapsulationLimit, translatesPorts: false },
    toIpv6: [subscribers.passIfCovered(SOURCE), subscribers.locate(DESTINATION)],
    toIpv4: [subscribers.verify(SOURCE), subscribers.passIfCovered(DESTINATION)],
  };
}
