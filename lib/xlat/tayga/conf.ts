// tayga.conf: a directive and its values on each line, and comments from "#".
import { isAbsolute } from "node:path";
import { invalidInput, locate } from "../../base/errors.ts";
import { closest, parseDecimal, quote } from "../../base/text.ts";
import { formatIpv4, formatIpv6, parseIpv4, parseIpv6 } from "../../ip/address.ts";
import { type Address, formatAddress } from "../../ip/endpoint.ts";
import { IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import {
  formatPrefix,
  type Ipv4Prefix,
  type Ipv6Prefix,
  parseIpv4Prefix,
  parseIpv6Prefix,
  parsePrefix,
} from "../../ip/prefix.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { type Eam, pairPrefixes } from "../../map/eam.ts";
import type { LocatedEam } from "../../map/eam_file.ts";
import { parseTranslationPrefix } from "../../map/rfc6052.ts";
import { parseDeviceName } from "../../os/tun.ts";
import { parseOwnIpv4, parseOwnIpv6 } from "../own_address.ts";

export const MOST_CONF_MIB = 64;

const LOG_CLASSES = ["drop", "reject", "icmp", "self", "dyn"] as const;
export type LogClass = typeof LOG_CLASSES[number];

interface Directive<T> {
  /** How many values it takes; undefined for one or more. */
  readonly arity: number | undefined;
  readonly repeats: boolean;
  parse(values: readonly string[]): T;
  format(value: T): string;
}

function single<T>(parse: (text: string) => T, format: (value: T) => string = String): Directive<T> {
  return { arity: 1, repeats: false, parse: ([text]) => parse(text), format };
}

const boolean = single(
  (text) =>
    ["true", "on", "yes", "1"].includes(oneOf(text, ["yes", "no", "true", "false", "on", "off", "1", "0"])),
  (value) => value ? "yes" : "no",
);

const DIRECTIVES = {
  "tun-device": single(parseDeviceName),
  "ipv4-addr": single(parseOwnIpv4, formatIpv4),
  "ipv6-addr": single(parseOwnIpv6, formatIpv6),
  "prefix": single(parseTaygaPrefix, formatPrefix),
  "wkpf-strict": boolean,
  "map": {
    arity: 2,
    repeats: true,
    parse: ([ipv4, ipv6]) => pairPrefixes(ipv4, ipv6),
    format: ({ ipv4, ipv6 }) => `${formatPrefix(ipv4)} ${formatPrefix(ipv6)}`,
  } satisfies Directive<Eam>,
  "map-file": single(String),
  "dynamic-pool": single(parsePool, formatPrefix),
  "data-dir": single(parseDataDirectory),
  "udp-cksum-mode": single((text) => oneOf(text, ["drop", "calc", "fwd"])),
  "offlink-mtu": single((text) => wholeNumber(text, IPV6_MINIMUM_MTU, 0xffff)),
  "tun-up": boolean,
  "tun-ip": {
    ...single(parseDeviceAddress, ({ address, length }) => `${formatAddress(address)}/${length}`),
    repeats: true,
  },
  "tun-route": { ...single(parsePrefix, formatPrefix), repeats: true },
  "log": {
    arity: undefined,
    repeats: true,
    parse: (words) => words.map((word) => oneOf(word, LOG_CLASSES)),
    format: (classes) => classes.join(" "),
  } satisfies Directive<LogClass[]>,
  "workers": single((text) => wholeNumber(text, 0, 256)),
  "strict-frag-hdr": boolean,
};

type Name = keyof typeof DIRECTIVES;
const NAMES = Object.keys(DIRECTIVES) as Name[];

/** Every use of each directive, with its file and line. */
export type TaygaConf = {
  readonly [Key in Name]: readonly {
    readonly value: ReturnType<typeof DIRECTIVES[Key]["parse"]>;
    readonly origin: string;
  }[];
};

/** The words of each line that has any. */
export function* tokenize(text: string): Generator<[words: string[], line: number]> {
  for (const [index, line] of text.split("\n").entries()) {
    const words = line.split("#")[0].match(/\S+/g);
    if (words) yield [words, index + 1];
  }
}

/** Tells it from TOML, by the two directives that every tayga.conf has. */
export function isTaygaConf(text: string): boolean {
  return /^[ \t]*(tun-device|ipv4-addr)[ \t]+[^\s=]/im.test(text);
}

export function parseTaygaConf(text: string, file: string): TaygaConf {
  const conf: Record<string, { value: unknown; origin: string }[]> = {};
  for (const name of NAMES) conf[name] = [];
  for (const [[written, ...values], line] of tokenize(text)) {
    const origin = `${file} line ${line}`;
    const name = written.toLowerCase() as Name;
    locate(origin, () => {
      if (written.includes("=") || values[0]?.startsWith("=")) {
        throw invalidInput(
          "this is TOML, and a tayga.conf has no equals signs",
          `Name the mode that the file is for, as in: natkit xlat siit -c ${file}`,
        );
      }
      if (!NAMES.includes(name)) {
        const meant = closest(name, NAMES);
        const remedy = meant ? `Did you mean ${meant}?` : `The directives are: ${NAMES.join(", ")}.`;
        throw invalidInput(`unknown directive ${quote(written)}`, remedy);
      }
      const uses = conf[name];
      if (uses.length > 0 && !DIRECTIVES[name].repeats) {
        throw invalidInput(`${name} is already set (${uses[0].origin})`, "Keep one of the two.");
      }
      uses.push({ value: parseValues<unknown>(name, DIRECTIVES[name], values), origin });
    });
  }
  return conf as unknown as TaygaConf;
}

/** A `map-file`: lines of `map IPV4 IPV6`, where the first word may be left out. */
export function parseMapFile(text: string, file: string): LocatedEam[] {
  return Array.from(tokenize(text), ([words, line]) => {
    const origin = `${file} line ${line}`;
    const values = words[0].toLowerCase() === "map" ? words.slice(1) : words;
    return { ...locate(origin, () => parseValues("map", DIRECTIVES.map, values)), origin };
  });
}

export function formatTaygaConf(conf: TaygaConf): string {
  return NAMES.flatMap((name) => {
    const directive: Directive<unknown> = DIRECTIVES[name];
    return conf[name].map(({ value }) => `${name} ${directive.format(value)}\n`);
  }).join("");
}

function parseValues<T>(name: string, { arity, parse }: Directive<T>, values: readonly string[]): T {
  if (arity === undefined ? values.length > 0 : values.length === arity) return parse(values);
  throw invalidInput(
    `${name} takes ${
      arity === 2 ? "two values" : arity === 1 ? "one value" : "values"
    }, and has ${values.length}`,
    "Put one directive on each line, and # before a comment.",
  );
}

function oneOf<const Word extends string>(text: string, words: readonly Word[]): Word {
  const word = words.find((candidate) => candidate === text.toLowerCase());
  if (word !== undefined) return word;
  throw invalidInput(`${quote(text)} is not a value of this directive`, `Use one of: ${words.join(", ")}.`);
}

function wholeNumber(text: string, lowest: number, highest: number): number {
  const number = parseDecimal(text, lowest, highest);
  if (number !== undefined) return number;
  throw invalidInput(`${quote(text)} is out of range`, `Give a whole number from ${lowest} to ${highest}.`);
}

/** TAYGA takes any /96, even one with the bits set that RFC 6052 section 2.2 reserves. */
function parseTaygaPrefix(text: string): Ipv6Prefix {
  return text.endsWith("/96") ? parseIpv6Prefix(text) : parseTranslationPrefix(text);
}

function parsePool(text: string): Ipv4Prefix {
  const pool = parseIpv4Prefix(text);
  if (pool.length >= 4 && pool.length < 32 && isForwardableIpv4(pool.address)) return pool;
  throw invalidInput(
    `${quote(text)} cannot be a pool`,
    "Use unicast addresses, from a /4 to a /31, such as 192.168.255.0/24.",
  );
}

function parseDataDirectory(text: string): string {
  if (isAbsolute(text)) return text;
  throw invalidInput(`${quote(text)} is not an absolute path`, "Start it with a slash.");
}

function parseDeviceAddress(text: string): { address: Address; length: number } {
  const [address, ...length] = text.split("/");
  const [parse, width] = address.includes(":") ? [parseIpv6, 128] : [parseIpv4, 32];
  return {
    address: parse(address),
    length: length.length > 0 ? wholeNumber(length.join("/"), 0, width) : width,
  };
}
