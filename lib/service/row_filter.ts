// The filter of a listing. Addresses are four words, IPv4 ones mapped, so that a big table can be searched
// without turning its records into text.
import { ipv6ToWords } from "../ip/address.ts";
import { type Address, splitHostPort, tryParseAddress } from "../ip/endpoint.ts";
import { wordMask } from "../ip/prefix.ts";
import { parseDecimal } from "../base/text.ts";

const NO_PORT = -1;

/** An address or prefix, with a port or `NO_PORT`. */
export interface Place {
  readonly words: Int32Array;
  readonly length: number;
  readonly port: number;
}

const isMapped = (first: number, second: number, third: number): boolean =>
  (first | second) === 0 && third === 0xffff;

function wordsOf(address: Address): Int32Array {
  return typeof address === "number" ? Int32Array.of(0, 0, 0xffff, address) : ipv6ToWords(address);
}

/** Reads `ADDRESS[/LENGTH][:PORT]`, with brackets round an IPv6 address that has a port and no length. */
export function tryParsePlace(text: string): Place | undefined {
  const [, before = text, lengthText, portText] = /^(.*)\/(\d+)(?::(\d+))?$/.exec(text) ?? [];
  try {
    const { host, port = portText === undefined ? NO_PORT : Number(portText) } = splitHostPort(before, 0);
    const address = tryParseAddress(host);
    const bits = typeof address === "number" ? 32 : 128;
    const length = lengthText === undefined ? bits : parseDecimal(lengthText, 0, bits);
    if (address === undefined || length === undefined) return undefined;
    return { words: wordsOf(address), length: 128 - bits + length, port };
  } catch {
    return undefined;
  }
}

/** `192.0.2.` and `2001:db8:` stand for the prefixes that they begin. */
function completed(word: string): string {
  const octets = /^(\d+\.){1,3}$/.test(word) ? word.split(".").length - 1 : 0;
  if (octets > 0) return `${word}${Array(4 - octets).fill(0).join(".")}/${8 * octets}`;
  return /^([\da-f]+:){1,7}$/.test(word) ? `${word}:/${16 * (word.split(":").length - 1)}` : word;
}

/** One word of a filter. */
export class Term {
  readonly #text: string;
  readonly #words: Int32Array | undefined;
  readonly #masks: Int32Array;
  readonly #isIpv4: boolean;
  readonly #port: number;

  constructor(word: string) {
    this.#text = word.toLowerCase();
    const place = tryParsePlace(completed(this.#text));
    const length = place?.length ?? 0;
    this.#words = place?.words;
    this.#masks = Int32Array.from([0, 32, 64, 96], (bit) => wordMask(length - bit));
    this.#isIpv4 = place !== undefined && isMapped(place.words[0], place.words[1], place.words[2]);
    this.#port = place?.port ?? parseDecimal(word.replace(/^:/, ""), 0, 65535) ?? NO_PORT;
  }

  matchesText(text: string): boolean {
    return text.toLowerCase().includes(this.#text);
  }

  matchesAddress(first: number, second: number, third: number, fourth: number, port: number): boolean {
    const words = this.#words;
    if (words === undefined) return port !== NO_PORT && port === this.#port;
    const masks = this.#masks;
    const difference = (first ^ words[0]) & masks[0] | (second ^ words[1]) & masks[1] |
      (third ^ words[2]) & masks[2] | (fourth ^ words[3]) & masks[3];
    return difference === 0 && (this.#port === NO_PORT || port === this.#port) &&
      isMapped(first, second, third) === this.#isIpv4;
  }
}

export function parseFilter(filter = ""): Term[] {
  return filter.split(/\s+/).filter((word) => word !== "").map((word) => new Term(word));
}
