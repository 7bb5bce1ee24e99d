import { invalidInput, locate } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { IPV4_MINIMUM_MTU, IPV6_MINIMUM_MTU } from "../ip/header.ts";
import { Packet } from "../ip/packet.ts";
import { parseEam } from "../map/eam.ts";
import { parseTranslationPrefix } from "../map/rfc6052.ts";
import { DEFAULT_TUNING, type TranslatorConfig } from "./config.ts";
import { Translator } from "./core/translator.ts";
import { XLAT_COUNTERS } from "./counters.ts";
import { actionOf } from "./explain.ts";
import { parseIcmpSource, parseOwnIpv4, parseOwnIpv6 } from "./own_address.ts";
import { allocateSharedState } from "./shared_state.ts";
import { configureSiit } from "./siit.ts";

/** The settings of a SIIT translator. Each means what the `natkit xlat siit` flag of that name means. */
export interface SiitOptions {
  /** The RFC 6052 prefix, such as `2001:db8:64::/96`. */
  readonly prefix: string;
  /** Explicit address mappings, each written `IPV4[/LENGTH]=IPV6[/LENGTH]`. */
  readonly eam?: readonly string[];
  /** The translator's own IPv4 address. */
  readonly ipv4Addr?: string;
  /** The translator's own IPv6 address. */
  readonly ipv6Addr?: string;
  /** Addresses or prefixes that stand in for untranslatable routers in ICMP errors. */
  readonly icmpSource?: readonly string[];
  /** The MTU of the IPv4 next hop; 1500 by default. */
  readonly ipv4Mtu?: number;
  /** The MTU of the IPv6 next hop; 1500 by default. */
  readonly ipv6Mtu?: number;
  /** The size that IPv4 packets without DF are fragmented to; 1280 by default. */
  readonly lowestIpv6Mtu?: number;
  /** What to do with IPv4 UDP that has no checksum; `compute` by default. */
  readonly udpZeroChecksum?: "compute" | "drop" | "forward";
  /** Set to false to let 64:ff9b::/96 carry non-global IPv4 addresses. */
  readonly strictWkp?: boolean;
  /** The most ICMP errors of its own a second, from 0 to Infinity; 1000 by default. */
  readonly icmpRate?: number;
  /** A TOS and traffic class for every translated packet, instead of its own. */
  readonly tos?: number;
}

/** What became of one packet. */
export interface Translation {
  /** `answered` is a ping to the translator itself. Only a translator with state has packets `held`. */
  readonly action: "translated" | "answered" | "held" | "dropped";
  /** The name of the counter that counted it, such as `packets4to6` or `dropHopLimit`. */
  readonly counter: string;
  /** The IP packets to send: the translation or its fragments, a reply, or an ICMP error. */
  readonly packets: Uint8Array[];
}

/** Translates IP packets between IPv4 and IPv6. It opens no device and needs no privilege. */
export interface PacketTranslator {
  /** Never throws for a bad packet, and leaves `packet` unchanged. `time`, in ms, paces ICMP errors. */
  translate(packet: Uint8Array, time?: number): Translation;
  /** The counters that `natkit status` shows, by name. */
  counters(): Record<string, number>;
}

/**
 * Makes a stateless translator (RFC 7915). Throws a `NatkitError` for an invalid option.
 *
 * @example
 * ```ts
 * import { createSiitTranslator } from "natkit";
 *
 * const translator = createSiitTranslator({ prefix: "2001:db8:64::/96", eam: ["192.0.2.10=2001:db8:6::10"] });
 * const { action, packets } = translator.translate(Uint8Array.fromHex("4500001400000000403b8e6fc6336402c000020a"));
 * console.log(action, packets[0].length); // translated 40
 * ```
 */
export function createSiitTranslator(options: SiitOptions): PacketTranslator {
  const counts = XLAT_COUNTERS.allocate();
  const buffer = new Packet();
  const sent: Uint8Array[] = [];
  const shared = allocateSharedState();
  const translator = new Translator(
    parseOptions(options),
    shared,
    counts,
    (packet) => sent.push(packet.contents().slice()),
  );
  return {
    translate(packet, time = performance.now()) {
      buffer.load(packet, time);
      const outcome = translator.translate(buffer);
      return { action: actionOf(outcome), counter: XLAT_COUNTERS.names[outcome], packets: sent.splice(0) };
    },
    counters: () => XLAT_COUNTERS.read([counts]),
  };
}

export function parseOptions(options: SiitOptions): TranslatorConfig {
  const { prefix, eam = [], ipv4Addr, ipv6Addr, icmpSource = [], strictWkp = true, ...rest } = options;
  const {
    ipv4Mtu,
    ipv6Mtu,
    lowestIpv6Mtu,
    icmpRate,
    tos,
    udpZeroChecksum = DEFAULT_TUNING.udpZeroChecksum,
    ...unknown
  } = rest;
  for (const name of Object.keys(unknown)) {
    throw invalidInput(`unknown option ${quote(name)}`, "See SiitOptions for the names.");
  }
  if (!["compute", "drop", "forward"].includes(udpZeroChecksum)) {
    throw invalidInput(
      `udpZeroChecksum: ${quote(udpZeroChecksum)} is not a choice`,
      "Use compute, drop or forward.",
    );
  }
  return configureSiit({
    prefix: locate("prefix", () => parseTranslationPrefix(String(prefix))),
    eams: eam.map((text, index) => locate(`eam[${index}]`, () => parseEam(text))),
    eamOrigin: (index) => `eam[${index}]`,
    ipv4Address: ipv4Addr === undefined ? undefined : locate("ipv4Addr", () => parseOwnIpv4(ipv4Addr)),
    ipv6Address: ipv6Addr === undefined ? undefined : locate("ipv6Addr", () => parseOwnIpv6(ipv6Addr)),
    icmpSources: icmpSource.map((text) => locate("icmpSource", () => parseIcmpSource(text))),
    ipv4Mtu: within("ipv4Mtu", ipv4Mtu, IPV4_MINIMUM_MTU, 0xffff) ?? DEFAULT_TUNING.ipv4Mtu,
    ipv6Mtu: within("ipv6Mtu", ipv6Mtu, IPV6_MINIMUM_MTU, 0xffff) ?? DEFAULT_TUNING.ipv6Mtu,
    lowestIpv6Mtu: within("lowestIpv6Mtu", lowestIpv6Mtu, IPV6_MINIMUM_MTU, 0xffff) ??
      DEFAULT_TUNING.lowestIpv6Mtu,
    icmpRate: within("icmpRate", icmpRate, 0, Infinity) ?? DEFAULT_TUNING.icmpRate,
    tos: within("tos", tos, 0, 255),
    udpZeroChecksum,
    strictWkp,
  });
}

function within(
  name: string,
  value: number | undefined,
  lowest: number,
  highest: number,
): number | undefined {
  if (value === undefined || (Math.floor(value) === value && value >= lowest && value <= highest)) {
    return value;
  }
  throw invalidInput(
    `${name}: ${value} is not a whole number from ${lowest} to ${highest}`,
    "Give a number in that range.",
  );
}
