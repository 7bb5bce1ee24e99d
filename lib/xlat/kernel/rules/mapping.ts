import type { Rules } from "../../config.ts";
import type { FlowPieces, Mapping } from "../program/frame.ts";
import type { Tables } from "../program/tables.ts";
import { brMapping } from "./br.ts";
import { ceMapping } from "./ce.ts";
import { nat64Mapping } from "./nat64.ts";
import { siitMapping } from "./siit.ts";

const uncovered = (what: string): string => `the kernel datapath does not cover ${what}`;

/** The kernel's counterpart of `createMapper`, or the reason that these rules have none. */
export function createMapping(rules: Rules, tables: Tables, flows: FlowPieces | undefined): Mapping | string {
  switch (rules.mode) {
    case "siit":
      return rules.suffixes?.length ? uncovered("addresses shared by a suffix") : siitMapping(rules, tables);
    case "br":
      return brMapping(rules, tables);
    case "nat64":
      return flows ? nat64Mapping(rules, tables, flows) : uncovered("port translation");
    case "ce":
      if (rules.share.napt === undefined) return ceMapping(rules, tables, undefined);
      return flows ? ceMapping(rules, tables, flows) : uncovered("port translation");
    case "tayga":
      return uncovered("TAYGA's mappings");
    case "nat44":
    case "cpe":
      return uncovered("IPv4-to-IPv4 translation");
  }
}
