// The packet classes of tayga.conf's `log` directive.
import { log } from "../../service/log.ts";
import { isReported } from "../core/responder.ts";
import { Count, isDrop, type Outcome, XLAT_COUNTERS } from "../counters.ts";
import type { Notices } from "../userspace/datapath.ts";
import type { LogClass } from "./conf.ts";

const LINES_PER_SECOND = 100;

/** The classes that an outcome belongs to, the most specific first. */
function classesOf(outcome: Outcome): LogClass[] {
  if (outcome === Count.echoReplies) return ["self"];
  if (!isDrop(outcome)) return [];
  if (outcome === Count.dropForTranslator) return ["self", "reject"];
  if (outcome === Count.dropHopLimit || outcome === Count.dropTooBig) return ["icmp"];
  return isReported(outcome) ? ["reject", "icmp"] : ["drop"];
}

export function packetNotices(wanted: readonly LogClass[]): Notices {
  const classOf = (outcome: Outcome): LogClass | undefined =>
    classesOf(outcome).find((name) => wanted.includes(name));
  return {
    outcomes: [...XLAT_COUNTERS.names.keys()].filter(classOf),
    perSecond: LINES_PER_SECOND,
    report: (outcome, flow) =>
      log.info`${classOf(outcome)}: ${flow}: ${XLAT_COUNTERS.descriptions[XLAT_COUNTERS.names[outcome]]}`,
  };
}
