// The Customer Edge: RFC 7599 sections 8.1 and 8.2, RFC 7597 section 8, RFC 7596 section 5.2.
import { wordMask } from "../../../ip/prefix.ts";
import { buildPrefixTable } from "../../../ip/prefix_table.ts";
import type { MapRule } from "../../../map/rule.ts";
import { RuleMapper } from "../../../map/rule_mapper.ts";
import {
  type Code,
  jump,
  jumpIf32,
  type Label,
  label,
  load,
  piece,
  set32,
} from "../../../os/bpf/instructions.ts";
import { PortList } from "../../napt/pool.ts";
import type { CeRules } from "../../softwire/ce_mappers.ts";
import { rulesInside } from "../../softwire/default_rule.ts";
import type { Encapsulation, Translation } from "../../softwire/domain.ts";
import {
  extractBits,
  insertBits,
  jumpUnlessAt,
  jumpUnlessIn,
  requireSameIpv6,
  writeIpv6,
} from "../program/addresses.ts";
import {
  DESTINATION,
  type End,
  EXPECTED,
  type Field,
  FLAGS,
  type FlowPieces,
  IDENTIFICATION,
  type Mapping,
  PASS,
  read,
  SEGMENTS,
  SOURCE,
  write,
} from "../program/frame.ts";
import { takePlace } from "../program/identification.ts";
import { either } from "../program/packet.ts";
import type { Tables } from "../program/tables.ts";
import { RulePieces } from "./map_rules.ts";
import { underPrefix } from "./prefix.ts";

/** The CE's IPv4 side, as in `Share`. */
interface SharePieces {
  readonly ports: PortList | undefined;
  readonly outbound: Code;
  readonly inbound: Code;
}

/** `flows` are those of its NAPT, if it has one. */
export function ceMapping(rules: CeRules, tables: Tables, flows: FlowPieces | undefined): Mapping {
  const { carriage, share: { prefix, ranges } } = rules;
  const share = {
    ports: ranges && new PortList(ranges),
    outbound: flows?.outbound() ?? jumpUnlessIn(SOURCE, prefix, PASS),
    // A shared address always has NAPT, whose flows keep to the port set.
    inbound: flows?.inbound() ?? [],
  };
  return carriage.type === "map-t"
    ? translating(rules, carriage, share, tables)
    : tunnelling(rules, carriage, share, tables);
}

function translating(
  rules: CeRules,
  { dmr, strictWkp }: Translation,
  share: SharePieces,
  tables: Tables,
): Mapping {
  const mesh = new RulePieces(rules.mesh, true, tables);
  const outside = underPrefix(dmr, strictWkp);
  return {
    sharesOwnAddresses: true,
    toIpv6: [
      either((elsewhere) => mesh.locate(DESTINATION, elsewhere), outside.embed(DESTINATION)),
      share.outbound,
      writeOwn(rules, SOURCE, SOURCE.ipv6),
    ],
    toIpv4: [
      extractOwn(rules),
      either(
        (
          inMesh,
        ) => [
          jumpUnlessIn(SOURCE, dmr, inMesh),
          jumpIfFrom(rulesInside(dmr, rules.mesh), tables, inMesh),
          outside.extract(SOURCE),
        ],
        mesh.extract(SOURCE),
      ),
      share.inbound,
    ],
  };
}

function jumpIfFrom(rules: readonly MapRule[], tables: Tables, target: Label): Code {
  if (rules.length === 0) return [];
  const [table, elsewhere] = [
    buildPrefixTable(rules.map((rule) => rule.ipv6Prefix)),
    label("from elsewhere"),
  ];
  return [tables.findSlot("rules.inner", table, 6, SOURCE.ipv6, elsewhere), jump(target), elsewhere];
}

function tunnelling(
  rules: CeRules,
  { br, encapsulationLimit }: Encapsulation,
  share: SharePieces,
  tables: Tables,
): Mapping {
  const mesh = new RulePieces(rules.mesh, false, tables);
  return {
    tunnel: { address: rules.address, encapsulationLimit, translatesPorts: rules.share.napt !== undefined },
    toIpv6: [
      either((elsewhere) => mesh.locate(DESTINATION, elsewhere), writeIpv6(DESTINATION.ipv6, br)),
      share.outbound,
      share.ports ? drawIdentification(share.ports, tables) : [],
    ],
    toIpv4: [
      jumpUnlessIn(DESTINATION, rules.share.prefix, PASS),
      either((inMesh) => jumpUnlessAt(SOURCE, br, inMesh), mesh.verify(SOURCE)),
      share.inbound,
    ],
  };
}

/** A CE that has an IPv4 prefix names its hosts in the interface identifier. */
function writeOwn({ rule, address, share: { prefix } }: CeRules, end: End, into: Field): Code {
  const start = new RuleMapper(rule).hostBitsStart;
  const hostBits = BigInt(~wordMask(prefix.length) >>> 0) << BigInt(128 - start - (32 - prefix.length));
  return [
    writeIpv6(into, address & ~hostBits),
    prefix.length === 32
      ? []
      : [read("r3", end.ipv4), set32("r3", "<<=", prefix.length), insertBits(into, start)],
  ];
}

function extractOwn(rules: CeRules): Code {
  const { prefix } = rules.share;
  return piece(
    "check that it is for this CE",
    extractBits(DESTINATION.ipv6, new RuleMapper(rules.rule).hostBitsStart - prefix.length),
    set32("r3", "&=", ~wordMask(prefix.length)),
    set32("r3", "|=", prefix.address),
    write(DESTINATION.ipv4, "r3"),
    writeOwn(rules, DESTINATION, EXPECTED),
    requireSameIpv6(EXPECTED, DESTINATION.ipv6),
  );
}

/** RFC 7597 section 8.3.3: without DF, one from the port set. Segments would count on from it, and leave the set. */
function drawIdentification({ ports }: PortList, tables: Tables): Code {
  const kept = label("identified");
  return [
    read("r1", FLAGS),
    jumpIf32("r1", "!=", 0, kept),
    read("r1", SEGMENTS),
    jumpIf32("r1", ">", 1, PASS),
    takePlace(tables, ports.length),
    tables.record("ports", ports),
    load(2, "r1", "r0", 0),
    write(IDENTIFICATION, "r1"),
    kept,
  ];
}
