// The program for one configuration.
import { call, type Code, exit, jumpIf32, label, piece, set, store } from "../../../os/bpf/instructions.ts";
import type { BpfMap } from "../../../os/bpf/map.ts";
import { VERDICT } from "../../../os/bpf/program.ts";
import type { TranslatorConfig } from "../../config.ts";
import { createMapping } from "../rules/mapping.ts";
import { count } from "./count.ts";
import { CONTEXT, CURSOR, type FlowPieces, PASS, write } from "./frame.ts";
import { ETHERTYPE, readPacket, SKB, SPOILT } from "./packet.ts";
import { Tables } from "./tables.ts";
import { type Plan, translateToIpv4, translateToIpv6 } from "./translate.ts";
import { decapsulate, encapsulate } from "./tunnel.ts";

export interface Surroundings {
  /** Of the shape `COUNTERS` in count.ts. It outlives the program. */
  readonly counters: BpfMap;
  /** Needed by a NAT64, and by a CE with NAPT. */
  readonly flows?: FlowPieces;
  /**
   * Runs for each packet that was translated, with the IP versions of the headers in `ARRIVED` and `LEAVING`.
   * It may not jump to `PASS`.
   */
  readonly observe?: (arrived: 4 | 6, leaving: 4 | 6) => Code;
  /** The bytes before the IP header: none on a TUN device, 14 in a test run. */
  readonly linkHeader?: number;
}

export interface BuiltProgram {
  readonly code: Code;
  /** The program's own. Close them once it is loaded, since it keeps them alive. */
  readonly maps: readonly BpfMap[];
}

/** Gives the reason instead, if this configuration has no program. Throws if the kernel refuses a map. */
export function buildProgram(config: TranslatorConfig, surroundings: Surroundings): BuiltProgram | string {
  const { flows, linkHeader = 0 } = surroundings;
  const tables = new Tables();
  try {
    const mapping = createMapping(config.rules, tables, flows);
    if (typeof mapping === "string") return mapping;
    return { code: compose({ config, mapping, tables, linkHeader }, surroundings), maps: tables.maps };
  } catch (error) {
    for (const map of tables.maps) map.close();
    throw error;
  }
}

function compose(plan: Plan, { counters, observe }: Surroundings): Code {
  const { tunnel } = plan.mapping;
  const notIpv4 = label("not IPv4");
  return [
    set(CONTEXT, "=", "r1"),
    write(CURSOR, plan.linkHeader),
    readPacket("r1", SKB.protocol),
    jumpIf32("r1", "!=", ETHERTYPE[4], notIpv4),
    tunnel ? encapsulate(plan, tunnel) : translateToIpv6(plan),
    count(counters, "packets4to6", "bytes4to6"),
    observe?.(4, 6) ?? [],
    handBack(),

    notIpv4,
    jumpIf32("r1", "!=", ETHERTYPE[6], PASS),
    tunnel ? decapsulate(plan, tunnel) : translateToIpv4(plan),
    count(counters, "packets6to4", "bytes6to4"),
    observe?.(6, 4) ?? [],
    handBack(),

    [SPOILT, count(counters, "dropWriteFailed"), set("r0", "=", VERDICT.DROP), exit()],
    [PASS, set("r0", "=", VERDICT.NEXT), exit()],
  ];
}

const TO_INGRESS = 1;

/** The packet comes in on the same device and without a mark, as if userspace had written it. */
const handBack = (): Code =>
  piece(
    "hand it back to the device",
    set("r1", "=", 0),
    store(4, CONTEXT, SKB.mark, "r1"),
    readPacket("r1", SKB.device),
    set("r2", "=", TO_INGRESS),
    call("redirect"),
    exit(),
  );
