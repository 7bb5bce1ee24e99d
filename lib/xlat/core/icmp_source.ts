import { ipv6ToWords } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/header.ts";
import { ipv4Prefix, ipv6Prefix, wordMask } from "../../ip/prefix.ts";
import { mix } from "../../ip/prefix_table.ts";
import type { TranslatorConfig } from "../config.ts";

interface Pool {
  readonly words: Int32Array;
  /** The bits of the last word that may vary. */
  readonly hostMask: number;
}

/**
 * Stand-in sources for ICMP errors from routers whose addresses do not translate (RFC 6791). A hash picks
 * the address, so in a traceroute each router keeps its own and the path does not look like a loop.
 */
export class IcmpSources {
  readonly #ipv4: readonly Pool[];
  readonly #ipv6: readonly Pool[];

  constructor({ icmpSources, ipv4Address, ipv6Address }: TranslatorConfig) {
    const ipv4 = icmpSources.filter((prefix) => prefix.family === 4);
    const ipv6 = icmpSources.filter((prefix) => prefix.family === 6);
    this.#ipv4 = (ipv4.length > 0 ? ipv4 : [ipv4Prefix(ipv4Address, 32)])
      .map(({ address, length }) => ({ words: Int32Array.of(address), hostMask: ~wordMask(length) }));
    this.#ipv6 = (ipv6.length > 0 ? ipv6 : [ipv6Prefix(ipv6Address, 128)])
      .map(({ address, length }) => ({ words: ipv6ToWords(address), hostMask: ~wordMask(length - 96) }));
  }

  /** Gives `router` an address in the family `version`. */
  replace(router: Endpoint, version: number): void {
    const { ipv6 } = router;
    const hash = mix(
      version === 6 ? mix(router.ipv4) : mix(mix(mix(mix(ipv6[0]) ^ ipv6[1]) ^ ipv6[2]) ^ ipv6[3]),
    );
    const pools = version === 4 ? this.#ipv4 : this.#ipv6;
    const { words, hostMask } = pools[(mix(hash) >>> 8) % pools.length];
    if (version === 4) {
      router.ipv4 = words[0] | (hash & hostMask);
    } else {
      ipv6.set(words);
      ipv6[3] |= hash & hostMask;
    }
    router.mappedBy = "icmp-source";
  }
}
