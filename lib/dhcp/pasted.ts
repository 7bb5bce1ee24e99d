// Works out which options some pasted bytes are, since clients, servers and sniffers keep different headers.
import { invalidInput } from "../base/errors.ts";
import type { Ipv6 } from "../ip/address.ts";
import type { Ipv6Prefix } from "../ip/prefix.ts";
import type { PortSet } from "../map/port_set.ts";
import type { MapRule, RuleSpec } from "../map/rule.ts";
import { parsePastedHex } from "./hex.ts";
import { type DhcpOption, Fault, HEADER_BYTES, parseOptions } from "./options.ts";
import { OPTION_V4_PORTPARAMS, parsePortParams } from "./port_params.ts";
import * as containers from "./s46_container.ts";
import * as s46 from "./s46_options.ts";

const { CONTAINER_CODES, OPTION_NAMES, SOFTWIRE_TYPES } = containers;

export const DECODABLE_CODES: readonly number[] = [...OPTION_NAMES.keys(), OPTION_V4_PORTPARAMS];

/** What one option holds. An option from inside a container is given in the same shape as a container. */
export interface Contents {
  readonly code: number;
  readonly type?: containers.SoftwireType;
  readonly rules?: readonly RuleSpec[];
  readonly brs?: readonly Ipv6[];
  readonly dmr?: Ipv6Prefix;
  readonly ports?: PortSet;
  readonly fault?: Fault;
}

/** RFC 8415 section 7.3: the messages between client and server, whose options follow four bytes. */
const LAST_CLIENT_SERVER_MESSAGE = 11;

/** Decodes the softwire options in pasted hex. With `code`, the bytes are that option's body. */
export function decodePasted(hex: string, code?: number): Contents[] {
  const bytes = parsePastedHex(hex);
  if (code !== undefined && !DECODABLE_CODES.includes(code)) {
    throw invalidInput(`option ${code} is not a softwire option`, "Name one of 89 to 96, or 159.");
  }
  if (code === undefined) return findOptions(bytes).map(decodeOption);
  const bare = decodeOption({ code, body: bytes });
  const withHeader = bare.fault && headed(bytes);
  return Array.isArray(withHeader) && withHeader.every((option) => option.code === code)
    ? withHeader.map(decodeOption)
    : [bare];
}

export function rulesOf({ code, type, rules = [] }: Contents): MapRule[] {
  return rules.map((rule) => containers.ruleFor(type ?? typeOfLoneRule(code), rule));
}

function typeOfLoneRule(code: number): containers.SoftwireType {
  return code === s46.OPTION_BINDING ? "lw4o6" : "map-e";
}

function isSoftwire({ code }: DhcpOption): boolean {
  return OPTION_NAMES.has(code);
}

/** The options, if the bytes start with the header of one of ours. */
function headed(bytes: Uint8Array): DhcpOption[] | Fault | undefined {
  if (bytes[0] === 0 && OPTION_NAMES.has(bytes[1])) return parseOptions(bytes);
  if (bytes[0] !== OPTION_V4_PORTPARAMS || bytes.length < 2) return undefined;
  return bytes[1] === bytes.length - 2
    ? [{ code: OPTION_V4_PORTPARAMS, body: bytes.subarray(2) }]
    : new Fault("bad-length", `option 159 claims ${bytes[1]} bytes, but has ${bytes.length - 2}`);
}

function findOptions(bytes: Uint8Array): DhcpOption[] {
  const options = headed(bytes);
  if (options instanceof Fault) {
    throw invalidInput(options.detail, "Check that all of the option was copied, and nothing after it.");
  }
  if (options) {
    const type = typeOfBody(options.map(({ code }) => code));
    if (type) return [{ code: CONTAINER_CODES[type], body: bytes }];
    return options.filter(({ code }) => DECODABLE_CODES.includes(code));
  }
  const isMessage = bytes[0] >= 1 && bytes[0] <= LAST_CLIENT_SERVER_MESSAGE;
  for (const start of isMessage ? [HEADER_BYTES, 0] : [0]) {
    const among = parseOptions(bytes.subarray(start));
    if (!(among instanceof Fault) && among.some(isSoftwire)) return among.filter(isSoftwire);
  }
  return [guessBody(bytes)];
}

/** The container that these codes would be the inside of. Options of one kind could be any's. */
function typeOfBody(codes: readonly number[]): containers.SoftwireType | undefined {
  if (new Set(codes).size < 2 || SOFTWIRE_TYPES.some((type) => codes.includes(CONTAINER_CODES[type]))) return;
  if (codes.includes(s46.OPTION_DMR)) return "map-t";
  if (codes.includes(s46.OPTION_BINDING)) return "lw4o6";
  return codes.includes(s46.OPTION_RULE) && codes.includes(s46.OPTION_BR) ? "map-e" : undefined;
}

/** Almost any bytes are some option's body, so a guess must also give an IPv6 prefix that is in use. */
function guessBody(body: Uint8Array): DhcpOption {
  const codes = [s46.OPTION_RULE, s46.OPTION_BR, s46.OPTION_DMR, s46.OPTION_BINDING, s46.OPTION_PORTPARAMS]
    .filter((code) => {
      const { fault, ports, rules, brs, dmr } = decodeOption({ code, body });
      const address = rules?.[0].ipv6Prefix.address ?? brs?.[0] ?? dmr?.address ?? 0n;
      const isPlausible = address >> 125n === 1n || address >> 121n === 0x7en || address >> 96n === 0x64ff9bn;
      return !fault && (ports !== undefined || isPlausible);
    });
  if (codes.length === 1) return { code: codes[0], body };
  throw invalidInput(
    codes.length === 0
      ? `the ${body.length} bytes hold no softwire option (89 to 96) and no option 159`
      : `without a header, the bytes could be a ${codes.map(containers.nameOption).join(" or a ")}`,
    'Paste the option with its code and length, or give its code to "natkit dhcp decode --option".',
  );
}

function decodeOption({ code, body }: DhcpOption): Contents {
  const contents = <T>(value: T | Fault, shape: (value: T) => Partial<Contents>): Contents =>
    value instanceof Fault ? { code, fault: value } : { code, ...shape(value) };
  const type = SOFTWIRE_TYPES.find((candidate) => CONTAINER_CODES[candidate] === code);
  if (type) return contents(containers.parseContainer(type, body), (container) => container);
  if (code === s46.OPTION_BR) return contents(s46.parseBrOption(body), (address) => ({ brs: [address] }));
  if (code === s46.OPTION_DMR) return contents(s46.parseDmrOption(body), (dmr) => ({ dmr }));
  if (code !== s46.OPTION_RULE && code !== s46.OPTION_BINDING) {
    return contents(parsePortParams(body), (ports) => ({ ports }));
  }
  const rule = code === s46.OPTION_RULE ? s46.parseRuleOption(body) : s46.parseBindingOption(body);
  const checked = rule instanceof Fault ? rule : containers.checkRule(typeOfLoneRule(code), rule) ?? rule;
  return contents(checked, (valid) => ({ rules: [valid] }));
}
