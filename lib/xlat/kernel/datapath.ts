// The program on a device's egress. What it does not translate goes on to the device's queues.
import { NatkitError } from "../../base/errors.ts";
import { BpfMap } from "../../os/bpf/map.ts";
import { BpfProgram, EgressLink } from "../../os/bpf/program.ts";
import { monotonicNow } from "../../os/clock.ts";
import { naptOf, type Rules, type TranslatorConfig } from "../config.ts";
import { HEADER_GROWTH } from "../core/icmp_tables.ts";
import { tunnelOverhead } from "../core/tunnel.ts";
import { Count, XLAT_COUNTERS } from "../counters.ts";
import { ticksOf } from "../napt/layout.ts";
import { KernelFlows } from "./flows/kernel_flows.ts";
import { buildProgram } from "./program/build.ts";
import { COUNTERS, KERNEL_COUNTS } from "./program/count.ts";
import { readSamples, samplePacket, SAMPLES } from "./samples.ts";

/** The configuration has no program, whatever the kernel. */
export class NotCovered extends NatkitError {
  constructor(reason: string) {
    super("unsupported", reason, "Use --datapath auto or userspace.");
  }
}

export class KernelDatapath {
  readonly #deviceIndex: number;
  /** These two outlast a time in userspace, so that no counter goes back. */
  #counters: BpfMap | undefined;
  #samples: BpfMap | undefined;
  #flows: KernelFlows | undefined;
  #link: EgressLink | undefined;

  constructor(deviceIndex: number) {
    this.#deviceIndex = deviceIndex;
  }

  get isAttached(): boolean {
    return this.#link !== undefined;
  }

  /** Laid out as a thread's. */
  counts(): Float64Array {
    const counts = new Float64Array(XLAT_COUNTERS.names.length);
    this.#counters?.sums().forEach((sum, at) => counts[Count[KERNEL_COUNTS[at]]] = sum);
    counts[Count.packetsInKernel] = counts[Count.packets4to6] + counts[Count.packets6to4];
    return counts;
  }

  samples(): ArrayBufferLike[] {
    return this.#samples ? [readSamples(this.#samples)] : [];
  }

  /** Attaches the configuration's program, in place of any other. If it throws, the old one still runs. */
  attach(config: TranslatorConfig): void {
    const napt = naptOf(config.rules);
    try {
      if (napt) this.#flows ??= new KernelFlows(napt, config.rules.mode === "nat64" ? 6 : 4);
      const program = this.#load(config);
      try {
        if (this.#link) this.#link.replace(program);
        else this.#link = new EgressLink(program, this.#deviceIndex);
      } finally {
        program.close();
      }
    } catch (error) {
      if (!this.isAttached) this.detach();
      throw error;
    }
    if (napt && this.#flows) this.#flows.napt = napt;
  }

  detach(): void {
    this.#link?.close();
    this.#flows?.close(ticksOf(monotonicNow()));
    this.#link = this.#flows = undefined;
  }

  close(): void {
    this.detach();
    this.#counters?.close();
    this.#samples?.close();
    this.#counters = this.#samples = undefined;
  }

  #load(config: TranslatorConfig): BpfProgram {
    const counters = this.#counters ??= BpfMap.create(COUNTERS);
    const samples = this.#samples ??= BpfMap.create(SAMPLES);
    const built = buildProgram(config, {
      counters,
      flows: this.#flows?.pieces,
      observe: (arrived, leaving) => samplePacket(samples, growthOf(config.rules), arrived, leaving),
    });
    if (typeof built === "string") throw new NotCovered(built);
    try {
      return BpfProgram.load("natkit", built.code);
    } finally {
      for (const map of built.maps) map.close();
    }
  }
}

function growthOf(rules: Rules): number {
  const carriage = "carriage" in rules ? rules.carriage : undefined;
  return carriage && carriage.type !== "map-t" ? tunnelOverhead(carriage.encapsulationLimit) : HEADER_GROWTH;
}
