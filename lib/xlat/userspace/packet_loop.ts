import { describeFlow } from "../../ip/describe.ts";
import { Packet } from "../../ip/packet.ts";
import { UdpMerger } from "../../ip/udp_merger.ts";
import { TunQueue } from "../../os/tun_queue.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Translator } from "../core/translator.ts";
import { Count, type Outcome, XLAT_COUNTERS } from "../counters.ts";
import { ExplainingTranslator } from "../explain.ts";
import { GENERATION, type Order, type Report, type Station, UNREAD_REPORTS } from "./messages.ts";

/** Packets between looks at the clock and at the generation. */
const BATCH = 64;
/** How long after a backlog UDP is still merged. */
const MERGE_MS = 100;
const MOST_UNREAD_REPORTS = 4096;
const NOTABLE_DROPS_PER_SECOND = 5;

/** Reads, translates and writes the packets of one queue, on the calling thread. */
export class PacketLoop {
  readonly #station: Station;
  readonly #post: (report: Report) => void;
  readonly #packet = new Packet();
  readonly #queue: TunQueue;
  readonly #merger: UdpMerger;
  #mergeUntil = 0;
  readonly #notableDropLimit = new RateLimit(NOTABLE_DROPS_PER_SECOND);
  /** Threads count from different origins, and share rate limits. */
  readonly #timeOrigin = performance.timeOrigin;

  constructor(station: Station, post: (report: Report) => void) {
    this.#station = station;
    this.#post = post;
    this.#queue = new TunQueue(station.queue, station.wakeup, this.#packet);
    const merged = new Packet();
    const mergedQueue = new TunQueue(station.queue, station.wakeup, merged);
    this.#merger = new UdpMerger(merged, (datagrams) => {
      if (!mergedQueue.send()) station.counts[Count.dropWriteFailed] += datagrams;
      else if (datagrams > 1) station.counts[Count.datagramsMerged] += datagrams;
    });
  }

  /** Blocks until the main thread has a newer order. Meanwhile it sleeps whenever the queue is empty. */
  run({ generation, config, explain }: Order): void {
    const { control, shared, counts } = this.#station;
    const translator = new (explain ? ExplainingTranslator : Translator)(config, shared, counts, this.#send);
    this.#report({ kind: "serving" });
    while (Atomics.load(control, GENERATION) === generation) {
      const hasBacklog = this.#translateBatch(translator);
      this.#merger.flush();
      if (hasBacklog && this.#station.canMerge) this.#mergeUntil = this.#packet.time + MERGE_MS;
      if (!hasBacklog && !this.#queue.wait()) return this.#report({ kind: "device-gone" });
    }
  }

  readonly #send = (): void => {
    if (this.#packet.time < this.#mergeUntil && this.#merger.take(this.#packet)) return;
    if (!this.#queue.send()) this.#station.counts[Count.dropWriteFailed]++;
  };

  /** Returns false once the queue is empty. */
  #translateBatch(translator: Translator): boolean {
    const packet = this.#packet;
    packet.time = this.#timeOrigin + performance.now();
    for (let count = 0; count < BATCH; count++) {
      if (!this.#queue.receive()) return false;
      if (translator instanceof ExplainingTranslator) {
        const explanation = translator.explain(packet);
        if (this.#mayReport(true)) this.#report({ kind: "explanation", explanation });
      } else {
        const outcome = translator.translate(packet);
        if (isNotable(outcome) && this.#mayReport(this.#notableDropLimit.allows(packet.time))) {
          const reason = XLAT_COUNTERS.descriptions[XLAT_COUNTERS.names[outcome]];
          this.#report({ kind: "notable-drop", text: `${describeFlow(translator.lastHeader)}: ${reason}` });
        }
      }
    }
    return true;
  }

  /** Traffic never waits for a slow log: what the main thread cannot take is counted instead. */
  #mayReport(isWithinRate: boolean): boolean {
    const { control, counts } = this.#station;
    if (isWithinRate && Atomics.load(control, UNREAD_REPORTS) < MOST_UNREAD_REPORTS) return true;
    counts[Count.reportsSuppressed]++;
    return false;
  }

  #report(report: Report): void {
    Atomics.add(this.#station.control, UNREAD_REPORTS, 1);
    this.#post(report);
  }
}

/** The drops that RFC 7915 sections 4.5 and 5.1.1 ask to have logged. */
function isNotable(outcome: Outcome): boolean {
  return outcome === Count.dropUdpZeroChecksum || outcome === Count.dropUdpZeroChecksumFragment ||
    outcome === Count.dropHeaderAfterFragment;
}
