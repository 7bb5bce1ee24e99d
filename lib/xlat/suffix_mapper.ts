// SIIT for IPv6 nodes that share an IPv4 address: draft-bcx-address-fmt-extension-02 sections 2.4 and 2.6.
import type { Endpoint } from "../ip/header.ts";
import { buildPrefixTable, PrefixTable } from "../ip/prefix_table.ts";
import { encodeSuffix, type SharedPrefix, SuffixPrefix } from "../map/suffix.ts";
import { Count, type Outcome, PROCEED } from "./counters.ts";
import { type Flow, HAIRPIN, type Mapper } from "./mapper.ts";
import { BY_PREFIX, SiitMapper, type SiitRules } from "./siit_mapper.ts";

const BY_SUFFIX = "suffix";
/** Instead of a suffix. */
const [UNSHARED, PORTLESS] = [-1, -2];

export class SuffixMapper implements Mapper {
  readonly reassembles = true;
  readonly #siit: SiitMapper;
  readonly #prefix: SuffixPrefix;
  readonly #shared: PrefixTable;
  readonly #ratios: readonly number[];

  constructor(rules: SiitRules, shared: readonly SharedPrefix[]) {
    this.#siit = new SiitMapper(rules);
    this.#prefix = new SuffixPrefix(rules.prefix);
    this.#shared = new PrefixTable(buildPrefixTable(shared.map(({ prefix }) => prefix)));
    this.#ratios = shared.map(({ ratio }) => ratio);
  }

  // Only the recipient gets a suffix. After a hairpin it sees the sender without one, and so replies this way.
  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean): Outcome {
    const outcome = this.#siit.toIpv6(flow, quoted, hairpinned);
    if (outcome !== PROCEED) return outcome;
    const { destination } = flow;
    const suffix = this.#suffixFor(destination, quoted === undefined ? destination.port : quoted.source.port);
    if (suffix === UNSHARED) return PROCEED;
    if (suffix === PORTLESS) return Count.dropUnsupportedProtocol;
    if (quoted !== undefined) {
      if (quoted.source.ipv4 !== destination.ipv4) return Count.dropUnmappedQuote;
      this.#prefix.embedWords(destination.ipv4, suffix, quoted.source.ipv6);
    }
    this.#prefix.embedWords(destination.ipv4, suffix, destination.ipv6);
    destination.mappedBy = BY_SUFFIX;
    return PROCEED;
  }

  toIpv4(flow: Flow, quoted: Flow | undefined): Outcome {
    const outcome = this.#siit.toIpv4(flow, quoted);
    if (outcome !== PROCEED && outcome !== HAIRPIN) return outcome;
    const sender = quoted === undefined ? flow.source : quoted.destination;
    const suffix = this.#suffixFor(sender, sender.port);
    if (suffix === PORTLESS) return Count.dropUnsupportedProtocol;
    if (suffix !== UNSHARED) {
      if (suffix !== this.#prefix.suffixOf(sender.ipv6)) return Count.dropSpoofedSource;
      sender.mappedBy = BY_SUFFIX;
    }
    return this.#suffixFor(flow.destination, 0) === UNSHARED ? outcome : HAIRPIN;
  }

  /** The suffix of the node that has this port. An explicit mapping comes first. */
  #suffixFor({ ipv4, mappedBy }: Endpoint, port: number): number {
    const index = mappedBy === BY_PREFIX ? this.#shared.lookup(ipv4, 0, 0, 0) : -1;
    if (index < 0) return UNSHARED;
    const ratio = this.#ratios[index];
    return port < 0 && ratio > 1 ? PORTLESS : encodeSuffix(ratio, port & (ratio - 1));
  }
}
