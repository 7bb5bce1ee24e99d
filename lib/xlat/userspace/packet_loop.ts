import { describeFlow } from "../../ip/describe.ts";
import { Packet } from "../../ip/packet.ts";
import { TcpMerger } from "../../ip/tcp_merger.ts";
import { UdpMerger } from "../../ip/udp_merger.ts";
import { BatchedTunQueue } from "../../os/batched_tun_queue.ts";
import { monotonicNow, nap } from "../../os/clock.ts";
import { TunQueue } from "../../os/tun_queue.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Translator } from "../core/translator.ts";
import { Count, XLAT_COUNTERS } from "../counters.ts";
import { ExplainingTranslator } from "../explain.ts";
import { Sampler } from "../listing/talkers.ts";
import { TICK_MS } from "../mapper.ts";
import { GENERATION, IN_LOOP, type Order, type Report, type Station, UNREAD_REPORTS } from "./messages.ts";

/** Packets between looks at the clock and at the generation. */
const BATCH = 64;
/** How long after a backlog UDP is still merged. */
const MERGE_MS = 100;
const [NAP_MS, LONGEST_HOLD_MS] = [0.05, 0.25];
const MOST_UNREAD_REPORTS = 4096;

/** Reads, translates and writes the packets of one queue, on the calling thread. */
export class PacketLoop {
  readonly #station: Station;
  readonly #post: (report: Report) => void;
  readonly #packet = new Packet();
  #queue: TunQueue;
  /** Once there has been a tunnel, this is the queue. */
  #batched: BatchedTunQueue | undefined;
  readonly #merger: UdpMerger;
  readonly #sampler: Sampler;
  #tcpMerger: TcpMerger | undefined;
  #mergeUntil = 0;
  #nextTick = 0;
  readonly #isWatched = new Uint8Array(XLAT_COUNTERS.names.length);
  #noticeLimit = new RateLimit(0);

  constructor(station: Station, post: (report: Report) => void) {
    this.#station = station;
    this.#post = post;
    this.#sampler = new Sampler(station.samples);
    this.#queue = new TunQueue(station.queue, station.wakeup, this.#packet);
    this.#merger = new UdpMerger(...this.#mergeBuffer(Count.datagramsMerged));
  }

  /** A buffer for a merger, and the function that sends it. */
  #mergeBuffer(counter: number): [Packet, (packets: number) => void] {
    const { queue, wakeup, counts } = this.#station;
    const merged = new Packet();
    const mergedQueue = new TunQueue(queue, wakeup, merged);
    return [merged, (packets) => {
      if (!mergedQueue.send()) counts[Count.dropWriteFailed] += packets;
      else if (packets > 1) counts[counter] += packets;
    }];
  }

  /** Blocks until the main thread has a newer order. Meanwhile it sleeps whenever the queue is empty. */
  run(order: Order): void {
    Atomics.add(this.#station.control, IN_LOOP, 1);
    try {
      this.#serve(order);
    } finally {
      Atomics.sub(this.#station.control, IN_LOOP, 1);
    }
  }

  #serve({ generation, config, explain, watch }: Order): void {
    const { control, shared, counts } = this.#station;
    const translator = new (explain ? ExplainingTranslator : Translator)(config, shared, counts, this.#send);
    const longestSleep = translator.hasTimers ? TICK_MS : -1;
    this.#tcpMerger = translator.decapsulates
      ? new TcpMerger(...this.#mergeBuffer(Count.segmentsMerged))
      : undefined;
    if (translator.decapsulates) {
      const { queue, wakeup } = this.#station;
      this.#queue = this.#batched ??= new BatchedTunQueue(
        queue,
        wakeup,
        this.#packet,
        () => counts[Count.dropWriteFailed]++,
      );
    }
    this.#isWatched.fill(0);
    for (const outcome of watch.outcomes) this.#isWatched[outcome] = 1;
    this.#noticeLimit = new RateLimit(watch.perSecond);
    this.#report({ kind: "serving" });
    while (Atomics.load(control, GENERATION) === generation) {
      const hasBacklog = this.#translateBatch(translator);
      this.#batched?.flush();
      this.#merger.flush();
      if (hasBacklog && this.#station.canMerge) this.#mergeUntil = this.#packet.time + MERGE_MS;
      if (this.#awaitsSegments(hasBacklog)) continue;
      if (!hasBacklog && !this.#queue.wait(longestSleep)) return this.#report({ kind: "device-gone" });
    }
    this.#tcpMerger?.flush();
  }

  /**
   * In the middle of a burst of TCP segments, it naps instead of waiting on the queue. Otherwise the kernel
   * would wake it for each one, and it would have none to merge.
   */
  #awaitsSegments(hasBacklog: boolean): boolean {
    const merger = this.#tcpMerger;
    if (merger === undefined || merger.heldSince === Infinity) return false;
    if (this.#packet.time - merger.heldSince >= LONGEST_HOLD_MS) {
      merger.flush();
      return false;
    }
    if (!hasBacklog) nap(NAP_MS);
    return true;
  }

  readonly #send = (): void => {
    this.#sampler.leaves(this.#packet);
    if (this.#tcpMerger?.take(this.#packet)) return;
    if (this.#packet.time < this.#mergeUntil && this.#merger.take(this.#packet)) return;
    if (!this.#queue.send()) this.#station.counts[Count.dropWriteFailed]++;
  };

  /** Returns false once the queue is empty. */
  #translateBatch(translator: Translator): boolean {
    const packet = this.#packet;
    packet.time = monotonicNow();
    if (packet.time >= this.#nextTick) {
      this.#nextTick = packet.time + TICK_MS;
      this.#sampler.tick(packet.time);
      translator.tick(packet);
    }
    for (let count = 0; count < BATCH; count++) {
      if (!this.#queue.receive()) return false;
      this.#sampler.arrives(packet);
      if (translator instanceof ExplainingTranslator) {
        const explanation = translator.explain(packet);
        if (this.#mayReport(true)) this.#report({ kind: "explanation", explanation });
      } else {
        const outcome = translator.translate(packet);
        if (this.#isWatched[outcome] && this.#mayReport(this.#noticeLimit.allows(packet.time))) {
          this.#report({ kind: "notice", outcome, flow: describeFlow(translator.lastHeader) });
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
