import { describePacket } from "../ip/describe.ts";
import type { Packet, PacketSink } from "../ip/packet.ts";
import type { TranslatorConfig } from "./config.ts";
import { Translator } from "./core/translator.ts";
import { Count, isDrop, isHeld, type Outcome, XLAT_COUNTERS } from "./counters.ts";
import type { SharedState } from "./shared_state.ts";

export type Action = "translated" | "answered" | "held" | "dropped";

/** What happened to one packet, and why. */
export interface Explanation {
  readonly input: string;
  readonly action: Action;
  /** The counter that counted it. */
  readonly counter: string;
  readonly reason: string;
  readonly output: readonly string[];
}

/** The counters that record a step on the way, and how an explanation words each. */
const STEPS: readonly (readonly [counter: number, wording: string])[] = [
  [Count.datagramsReassembled, "reassembled"],
  [Count.sessionsCreated, "session opened"],
  [Count.tunnelErrorsRelayed, "error from inside the tunnel"],
  [Count.mssClamped, "MSS lowered"],
  [Count.udpChecksumsComputed, "zero UDP checksum computed"],
  [Count.packetsSegmented, "cut into its segments"],
  [Count.fragmentsCreated, "fragmented to fit the MTU"],
  [Count.icmpErrorsSuppressed, "ICMP error held back by the rate limit"],
];

export function actionOf(outcome: Outcome): Action {
  if (isHeld(outcome)) return "held";
  return isDrop(outcome) ? "dropped" : outcome === Count.echoReplies ? "answered" : "translated";
}

export function explainDrop(input: string, outcome: Outcome): Explanation {
  const counter = XLAT_COUNTERS.names[outcome];
  return { input, action: "dropped", counter, reason: XLAT_COUNTERS.descriptions[counter], output: [] };
}

/** A translator that also puts each packet's fate into words, at the cost of speed. */
export class ExplainingTranslator extends Translator {
  readonly #counts: Float64Array;
  readonly #output: string[];

  constructor(config: TranslatorConfig, shared: SharedState, counts: Float64Array, sink: PacketSink) {
    const output: string[] = [];
    super(config, shared, counts, (packet) => {
      output.push(describePacket(packet));
      sink(packet);
    });
    this.#counts = counts;
    this.#output = output;
  }

  explain(packet: Packet): Explanation {
    const input = describePacket(packet);
    const before = STEPS.map(([counter]) => this.#counts[counter]);
    // What a timer sent belongs to no packet.
    this.#output.length = 0;
    const outcome = this.translate(packet);
    const steps = STEPS.filter(([counter], index) => this.#counts[counter] > before[index]).map((step) =>
      step[1]
    );
    return {
      input,
      action: actionOf(outcome),
      counter: XLAT_COUNTERS.names[outcome],
      reason: [this.#reason(outcome), ...steps].join(", "),
      output: this.#output.splice(0),
    };
  }

  #reason(outcome: Outcome): string {
    if (isDrop(outcome) || isHeld(outcome)) return XLAT_COUNTERS.descriptions[XLAT_COUNTERS.names[outcome]];
    if (outcome === Count.echoReplies) return "a ping to the translator";
    const { source, destination } = this.lastHeader;
    const hairpin = outcome === Count.packetsHairpinned ? "hairpinned, " : "";
    return `${hairpin}source by ${source.mappedBy}, destination by ${destination.mappedBy}`;
  }
}

export function formatExplanation({ input, action, counter, reason, output }: Explanation): string {
  const verdict = action === "dropped" ? `dropped (${counter}: ${reason})` : `${action} (${reason})`;
  return `${input}: ${verdict}${output.length > 0 ? ` => ${output.join("; ")}` : ""}`;
}
