// draft-bcx-address-fmt-extension-02: an RFC 6052 address whose suffix says which ports its node has.
import { invalidInput } from "../base/errors.ts";
import { parseDecimal, quote } from "../base/text.ts";
import { formatIpv4, formatIpv6Words, type Ipv4, ipv6FromWords } from "../ip/address.ts";
import { formatPrefix, type Ipv4Prefix, type Ipv6Prefix, parseIpv4Prefix } from "../ip/prefix.ts";
import { readBits, writeBits } from "./bits.ts";
import { type PortRange, PORTS } from "./port_set.ts";
import { type Answer, type Fields, type Finding, type Ipv4Query, noAnswer, parseQuery } from "./query.ts";
import { EmbeddingPrefix, findEmbedded } from "./rfc6052.ts";
import { splitRule } from "./rule_text.ts";

/** Section 2.3: four bits of log2(ratio), then twelve of the node's index. */
export const INDEX_BITS = 12;
export const HIGHEST_RATIO = 1 << INDEX_BITS;
const SUFFIX_BITS = 16;

export interface SuffixNode extends Finding {
  readonly ipv4: Ipv4;
  readonly ipv6: Int32Array;
  readonly ratio: number;
  readonly index: number;
}

/** One of the IPv6 nodes that share an IPv4 address by the port-range suffix. */
export interface SuffixAnswer extends Answer {
  /** The shared address. */
  readonly ipv4: string;
  /** The node's address, with the suffix. */
  readonly ipv6: string;
  /** How many nodes share the IPv4 address. */
  readonly ratio: number;
  /** Which of them this is: it has the ports that leave this remainder when divided by the ratio. */
  readonly index: number;
  /** The suffix, as four hexadecimal digits. */
  readonly suffix: string;
  /** How many ports the node has. */
  readonly portCount: number;
  /** Those ports, in ascending order. */
  readonly portRanges: PortRange[];
}

export const SUFFIX_FIELDS: Fields<SuffixNode, SuffixAnswer> = {
  ipv4: ({ ipv4 }) => formatIpv4(ipv4),
  ipv6: ({ ipv6 }) => formatIpv6Words(ipv6),
  ratio: ({ ratio }) => ratio,
  index: ({ index }) => index,
  suffix: ({ ratio, index }) => formatSuffix(encodeSuffix(ratio, index)),
  portCount: ({ ratio }) => PORTS / ratio,
  // Section 2.1's example and its `K = P % N`; the formula `j*N + K - 1` beside them is a mistake.
  portRanges: ({ ratio, index }) =>
    ratio === 1
      ? [[0, PORTS - 1]]
      : Array.from({ length: PORTS / ratio }, (_, step) => [step * ratio + index, step * ratio + index]),
};

export function encodeSuffix(ratio: number, index: number): number {
  return ((31 - Math.clz32(ratio)) << INDEX_BITS) | index;
}

function formatSuffix(suffix: number): string {
  return suffix.toString(16).padStart(4, "0");
}

/** The addresses under one prefix. The word methods allocate nothing. */
export class SuffixPrefix {
  readonly embedding: EmbeddingPrefix;
  /** Section 2: directly after the IPv4 address and the reserved octet. */
  readonly #start: number;

  constructor(prefix: Ipv6Prefix) {
    if (prefix.length > 64) {
      throw invalidInput(
        `${formatPrefix(prefix)} leaves no room for a suffix after the IPv4 address`,
        "Use a prefix of length 32, 40, 48, 56 or 64.",
      );
    }
    this.embedding = new EmbeddingPrefix(prefix);
    this.#start = prefix.length + 40;
  }

  embedWords(ipv4: Ipv4, suffix: number, into: Int32Array): void {
    this.embedding.embedWords(ipv4, into);
    writeBits(into, this.#start, SUFFIX_BITS, suffix);
  }

  suffixOf(address: Int32Array): number {
    return readBits(address, this.#start, SUFFIX_BITS);
  }
}

/** What an IPv4 query does not say itself. An IPv6 address says both, and must agree with what is given. */
export interface Sharing {
  /** How many nodes share an address: a power of two from 1 to 4096. */
  readonly ratio?: number;
  /** Which node, for a query without a port. */
  readonly index?: number;
}

export function checkSharing({ ratio, index }: Sharing): void {
  if (ratio !== undefined && !(ratio >= 1 && ratio <= HIGHEST_RATIO && Number.isInteger(Math.log2(ratio)))) {
    throw invalidInput(
      `the ratio ${ratio} is not a power of two from 1 to ${HIGHEST_RATIO}`,
      "Use a ratio such as 64, 128 or 256.",
    );
  }
  const nodes = ratio ?? HIGHEST_RATIO;
  if (index !== undefined && !(Number.isInteger(index) && index >= 0 && index < nodes)) {
    throw invalidInput(`there is no node ${index} among ${nodes}`, `Use an index from 0 to ${nodes - 1}.`);
  }
}

/** IPv4 addresses that are each shared by `ratio` nodes. */
export interface SharedPrefix {
  readonly prefix: Ipv4Prefix;
  readonly ratio: number;
}

/** Parses `IPV4PREFIX,RATIO`. */
export function parseSharedPrefix(text: string): SharedPrefix {
  const [prefix, ratioText = "", extra] = splitRule(text);
  const ratio = parseDecimal(ratioText.replace(/^ratio=/i, ""), 0, PORTS);
  if (ratio === undefined || extra !== undefined) {
    throw invalidInput(
      `${quote(text)} is not an IPv4 prefix and a ratio`,
      "Write it as in 192.0.2.0/24,128.",
    );
  }
  checkSharing({ ratio });
  return { prefix: parseIpv4Prefix(prefix), ratio };
}

export function formatSharedPrefix({ prefix, ratio }: SharedPrefix): string {
  return `${formatPrefix(prefix)},${ratio}`;
}

export function findSuffixNode(prefix: SuffixPrefix, sharing: Sharing, text: string): SuffixNode {
  const query = parseQuery(text);
  if (query.family === 6 && (query.length ?? 128) < 128) {
    throw invalidInput(`${text} is a prefix, not a node's address`, "Give an IPv6 address or IPV4:PORT.");
  }
  const node = query.family === 4 ? nodeOfPort(prefix, sharing, query) : nodeOfAddress(prefix, query.address);
  for (const key of ["ratio", "index"] as const) {
    if ((sharing[key] ?? node[key]) === node[key]) continue;
    throw noAnswer(
      `${text} has ${key} ${node[key]}, not ${sharing[key]}`,
      `Leave the ${key} out to accept any.`,
    );
  }
  return node;
}

function nodeOfPort(prefix: SuffixPrefix, sharing: Sharing, { address, port }: Ipv4Query): SuffixNode {
  const { ratio } = sharing;
  if (ratio === undefined) {
    throw invalidInput(
      `the node behind ${formatIpv4(address)} depends on the sharing ratio`,
      "Give the ratio, such as 128.",
    );
  }
  const index = port === undefined ? sharing.index ?? (ratio === 1 ? 0 : undefined) : port % ratio;
  if (index === undefined) {
    throw noAnswer(`${formatIpv4(address)} is shared by ${ratio} nodes`, "Add a port, or give the index.");
  }
  const ipv6 = new Int32Array(4);
  prefix.embedWords(address, encodeSuffix(ratio, index), ipv6);
  return { ipv4: address, ipv6, ratio, index };
}

function nodeOfAddress(prefix: SuffixPrefix, ipv6: Int32Array): SuffixNode {
  const ipv4 = findEmbedded(prefix.embedding, ipv6FromWords(ipv6));
  const suffix = prefix.suffixOf(ipv6);
  const [ratio, index] = [1 << (suffix >>> INDEX_BITS), suffix % HIGHEST_RATIO];
  const remedy = "Check the address and the length of the prefix.";
  if (ratio > HIGHEST_RATIO || index >= ratio) {
    const fault = ratio > HIGHEST_RATIO ? `a ratio over ${HIGHEST_RATIO}` : `node ${index} among ${ratio}`;
    throw noAnswer(
      `${formatIpv6Words(ipv6)} has the suffix ${formatSuffix(suffix)}, which means ${fault}`,
      remedy,
    );
  }
  const padded = new Int32Array(4);
  prefix.embedWords(ipv4, suffix, padded);
  if (padded.every((word, at) => word === ipv6[at])) return { ipv4, ipv6, ratio, index };
  throw noAnswer(`${formatIpv6Words(ipv6)} has bits set in its reserved octet or after its suffix`, remedy);
}
