import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { formatIpv6, type Ipv4, type Ipv6, ipv6FromWords, ipv6ToWords } from "../ip/address.ts";
import { formatPrefix, type Ipv6Prefix, parseIpv6Prefix, wordMask } from "../ip/prefix.ts";
import { isForwardableIpv6 } from "../ip/special_addresses.ts";
import { noAnswer } from "./query.ts";

/** RFC 6052 section 2.1. */
export const WELL_KNOWN_PREFIX: Ipv6Prefix = { family: 6, address: 0x64ff9bn << 96n, length: 96 };

export const EMBEDDING_LENGTHS: readonly number[] = [32, 40, 48, 56, 64, 96];

/** Parses a prefix that RFC 6052 section 2.2 allows IPv4 addresses to be embedded in. */
export function parseTranslationPrefix(text: string): Ipv6Prefix {
  const prefix = parseIpv6Prefix(text);
  if (!EMBEDDING_LENGTHS.includes(prefix.length)) {
    throw invalidInput(
      `${quote(text)} is a /${prefix.length}, which cannot embed an IPv4 address`,
      "Use a prefix of length 32, 40, 48, 56, 64 or 96 (RFC 6052 section 2.2).",
    );
  }
  if (!isForwardableIpv6(ipv6ToWords(prefix.address | 0xffffffffn))) {
    throw invalidInput(
      `${quote(text)} is multicast or link-local, so no packet under it would be translated`,
      "Use 64:ff9b::/96, or a prefix of your own network.",
    );
  }
  const reservedBits = prefix.address & (0xffn << 56n);
  if (reservedBits !== 0n) {
    throw invalidInput(
      `${quote(text)} has bits 64 to 71 set, which RFC 6052 section 2.2 reserves`,
      `Use a prefix with those bits zero, such as ${
        formatPrefix({ ...prefix, address: prefix.address ^ reservedBits })
      }.`,
    );
  }
  return prefix;
}

/** IPv4-embedded IPv6 addresses under one prefix (RFC 6052 section 2.3). The word methods allocate nothing. */
export class EmbeddingPrefix {
  readonly prefix: Ipv6Prefix;
  readonly isWellKnown: boolean;
  readonly #words: Int32Array;
  readonly #masks: Int32Array;
  readonly #length: number;

  constructor(prefix: Ipv6Prefix) {
    this.prefix = prefix;
    this.isWellKnown = prefix.address === WELL_KNOWN_PREFIX.address && prefix.length === 96;
    this.#words = ipv6ToWords(prefix.address);
    this.#masks = Int32Array.from([0, 32, 64], (bit) => wordMask(prefix.length - bit));
    this.#length = prefix.length;
  }

  embed(address: Ipv4): Ipv6 {
    const words = new Int32Array(4);
    this.embedWords(address, words);
    return ipv6FromWords(words);
  }

  /** The embedded address, or undefined outside the prefix. */
  extract(address: Ipv6): Ipv4 | undefined {
    const words = ipv6ToWords(address);
    return this.holds(words) ? this.extractWords(words) >>> 0 : undefined;
  }

  holds(words: Int32Array): boolean {
    const own = this.#words;
    const masks = this.#masks;
    return (words[0] & masks[0]) === own[0] && (words[1] & masks[1]) === own[1] &&
      (words[2] & masks[2]) === own[2];
  }

  embedWords(address: number, into: Int32Array): void {
    const length = this.#length;
    into[0] = this.#words[0];
    into[1] = this.#words[1];
    into[2] = this.#words[2];
    into[3] = 0;
    if (length === 96) {
      into[3] = address;
    } else if (length === 64) {
      into[2] = address >>> 8;
      into[3] = address << 24;
    } else if (length === 32) {
      into[1] = address;
    } else {
      // The address straddles the reserved octet, bits 64 to 71.
      into[1] |= address >>> (length - 32);
      into[2] = (address << (64 - length)) >>> 8;
    }
  }

  /** The embedded address, signed. The suffix is ignored, as section 2.2 asks of a translator. */
  extractWords(words: Int32Array): number {
    const length = this.#length;
    if (length === 96) return words[3];
    if (length === 64) return (words[2] << 8) | (words[3] >>> 24);
    if (length === 32) return words[1];
    return (words[1] << (length - 32)) | ((words[2] << 8) >>> (64 - length));
  }
}

/** Like `extract`, for someone who is owed the reason when there is no answer. */
export function findEmbedded(embedding: EmbeddingPrefix, address: Ipv6): Ipv4 {
  const ipv4 = embedding.extract(address);
  if (ipv4 !== undefined) return ipv4;
  throw noAnswer(`${formatIpv6(address)} is outside ${formatPrefix(embedding.prefix)}`, "Check the prefix.");
}
