import { Packet } from "../ip/packet.ts";
import type { Frame } from "../ip/pcap/frame.ts";
import { ipPacketOf } from "../ip/pcap/link.ts";
import type { PcapWriter } from "../ip/pcap/pcap.ts";
import type { TranslatorConfig } from "./config.ts";
import { Translator } from "./core/translator.ts";
import { Count, XLAT_COUNTERS } from "./counters.ts";
import { explainDrop, ExplainingTranslator, type Explanation } from "./explain.ts";
import { TICK_MS } from "./mapper.ts";
import { allocateSharedState } from "./shared_state.ts";

/** Runs captured frames through the translator, on the capture's own clock. */
export class Replay {
  readonly #counts = XLAT_COUNTERS.allocate();
  readonly #packet = new Packet();
  readonly #translator: Translator;
  readonly #explain: ((explanation: Explanation) => void) | undefined;
  #seconds = 0;
  #microseconds = 0;
  #lastTick = 0;
  packetsIn = 0;
  packetsOut = 0;

  constructor(
    config: TranslatorConfig,
    writer: PcapWriter | undefined,
    explain: ((explanation: Explanation) => void) | undefined,
  ) {
    // No secret here: the same capture should give the same bytes every time.
    const shared = allocateSharedState({ isRepeatable: true });
    this.#explain = explain;
    this.#translator = new (explain ? ExplainingTranslator : Translator)(
      config,
      shared,
      this.#counts,
      (packet) => {
        this.packetsOut++;
        writer?.add(packet.contents(), this.#seconds, this.#microseconds);
      },
    );
  }

  feed({ linkType, bytes, seconds, microseconds }: Frame): void {
    this.packetsIn++;
    const ip = ipPacketOf(linkType, bytes);
    if (ip === undefined) {
      this.#counts[Count.dropNotIp]++;
      this.#explain?.(explainDrop(`frame of ${bytes.length} bytes`, Count.dropNotIp));
      return;
    }
    [this.#seconds, this.#microseconds] = [seconds, microseconds];
    const now = this.#packet.time = seconds * 1000 + microseconds / 1000;
    if (Math.abs(now - this.#lastTick) >= TICK_MS) {
      this.#lastTick = now;
      this.#translator.tick(this.#packet);
    }
    this.#packet.load(ip, now);
    if (this.#translator instanceof ExplainingTranslator) {
      this.#explain?.(this.#translator.explain(this.#packet));
    } else this.#translator.translate(this.#packet);
  }

  counters(): Record<string, number> {
    return XLAT_COUNTERS.read([this.#counts]);
  }
}
