// The softwire containers (RFC 7598 sections 5 and 6): all that a CE is told about one domain.
import { invalidInput, locate, NatkitError } from "../base/errors.ts";
import type { Ipv6 } from "../ip/address.ts";
import { formatPrefix, type Ipv6Prefix } from "../ip/prefix.ts";
import type { PortSet } from "../map/port_set.ts";
import { createRule, type MapRule, MOST_EA_BITS, type RuleSpec } from "../map/rule.ts";
import { formatRuleSpec } from "../map/rule_text.ts";
import { encodeOption, Fault, joinBytes, parseOptions } from "./options.ts";
import { parsePortParams } from "./port_params.ts";
import * as s46 from "./s46_options.ts";

/** A mechanism that carries IPv4 over IPv6: RFC 7597, RFC 7599 or RFC 7596. */
export type SoftwireType = "map-e" | "map-t" | "lw4o6";

export const CONTAINER_CODES: Readonly<Record<SoftwireType, number>> = {
  "map-e": 94,
  "map-t": 95,
  lw4o6: 96,
};
export const SOFTWIRE_TYPES = Object.keys(CONTAINER_CODES) as SoftwireType[];

export interface Container {
  readonly type: SoftwireType;
  /** For lw4o6, the binding if there is one. */
  readonly rules: readonly RuleSpec[];
  readonly brs: readonly Ipv6[];
  readonly dmr?: Ipv6Prefix;
}

export const OPTION_NAMES: ReadonlyMap<number, string> = new Map([
  [s46.OPTION_RULE, "rule"],
  [s46.OPTION_BR, "BR address"],
  [s46.OPTION_DMR, "DMR prefix"],
  [s46.OPTION_BINDING, "binding"],
  [s46.OPTION_PORTPARAMS, "port parameters"],
  ...SOFTWIRE_TYPES.map((type) => [CONTAINER_CODES[type], `${type} container`] as const),
]);

export function nameOption(code: number): string {
  return OPTION_NAMES.has(code) ? `${OPTION_NAMES.get(code)} (option ${code})` : `option ${code}`;
}

type Count = readonly [least: number, most: number];

const [SOME, ONE, OPTIONAL]: readonly Count[] = [[1, Infinity], [1, 1], [0, 1]];

/** Section 6, table 1, with the numbers of section 5. What is not listed is not allowed. */
const CONTENTS: Readonly<Record<SoftwireType, Readonly<Record<number, Count>>>> = {
  "map-e": { [s46.OPTION_RULE]: SOME, [s46.OPTION_BR]: SOME, [s46.OPTION_PORTPARAMS]: OPTIONAL },
  "map-t": { [s46.OPTION_RULE]: SOME, [s46.OPTION_DMR]: ONE, [s46.OPTION_PORTPARAMS]: OPTIONAL },
  lw4o6: { [s46.OPTION_BINDING]: OPTIONAL, [s46.OPTION_BR]: SOME, [s46.OPTION_PORTPARAMS]: OPTIONAL },
};

function checkContents(type: SoftwireType, codes: readonly number[]): Fault | undefined {
  const stranger = codes.find((code) => !(code in CONTENTS[type]));
  if (stranger !== undefined) {
    return new Fault("unexpected-option", `${type} allows no ${nameOption(stranger)}`);
  }
  for (const [key, [least, most]] of Object.entries(CONTENTS[type])) {
    const name = nameOption(Number(key));
    const count = codes.filter((code) => code === Number(key)).length;
    if (count < least) return new Fault("missing-option", `${type} needs a ${name}`);
    if (count > most) return new Fault("repeated-option", `${type} allows one ${name}, not ${count}`);
  }
}

/** Fills in the mechanism's default offset, which for lw4o6 is 0 (RFC 7596 section 5.1), and checks the rule. */
export function ruleFor(type: SoftwireType, spec: RuleSpec): MapRule {
  return createRule(type === "lw4o6" ? { ...spec, offset: spec.offset ?? 0 } : spec);
}

/** Why a received rule is inconsistent, if it is. */
export function checkRule(type: SoftwireType, spec: RuleSpec): Fault | undefined {
  try {
    ruleFor(type, spec);
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    return new Fault("bad-value", error.message).within(formatRuleSpec(spec));
  }
}

/** Reads a container's body. Any fault inside discards the whole container (sections 6 and 8). */
export function parseContainer(type: SoftwireType, bytes: Uint8Array): Container | Fault {
  const options = parseOptions(bytes);
  if (options instanceof Fault) return options;
  let fault = checkContents(type, options.map(({ code }) => code));
  const parseAll = <T>(wanted: number, parse: (body: Uint8Array) => T | Fault): T[] =>
    options.filter(({ code }) => code === wanted).flatMap(({ body }) => {
      const value = parse(body);
      if (!(value instanceof Fault)) return [value];
      fault ??= value.within(nameOption(wanted));
      return [];
    });

  // Table 1 allows port parameters beside the rules, where they can only be meant for those that have none.
  const [sharedPorts]: (PortSet | undefined)[] = parseAll(s46.OPTION_PORTPARAMS, parsePortParams);
  const rules = [
    ...parseAll(s46.OPTION_RULE, s46.parseRuleOption),
    ...parseAll(s46.OPTION_BINDING, s46.parseBindingOption),
  ]
    .map((rule) => rule.offset === undefined ? s46.withPortParams(rule, sharedPorts) : rule);
  const brs = parseAll(s46.OPTION_BR, s46.parseBrOption);
  const [dmr] = parseAll(s46.OPTION_DMR, s46.parseDmrOption);
  for (const rule of rules) fault ??= checkRule(type, rule);
  return fault ?? { type, rules, brs, dmr };
}

/** Writes a container's body, and throws for one that a client would have to discard. */
export function encodeContainer({ type, rules, brs, dmr }: Container): Uint8Array {
  if (dmr && dmr.length > s46.LONGEST_DMR) {
    throw invalidInput(
      `the DMR prefix ${formatPrefix(dmr)} is longer than /96`,
      "Use a prefix such as a /64.",
    );
  }
  const options = [
    ...rules.map((rule) => ({
      code: type === "lw4o6" ? s46.OPTION_BINDING : s46.OPTION_RULE,
      body: locate(formatRuleSpec(rule), () => encodeRule(type, rule)),
    })),
    ...brs.map((address) => ({ code: s46.OPTION_BR, body: s46.encodeBrOption(address) })),
    ...(dmr ? [{ code: s46.OPTION_DMR, body: s46.encodePrefix(dmr) }] : []),
  ];
  const fault = checkContents(type, options.map(({ code }) => code));
  if (!fault) return joinBytes(options.map(({ code, body }) => encodeOption(code, body)));
  throw invalidInput(
    fault.detail,
    "Give map-t its rules and one DMR prefix, map-e its rules and a BR, lw4o6 a BR and at most one rule.",
  );
}

/** Throws for a rule that is inconsistent, or that this mechanism's options cannot carry. */
export function checkSendable(type: SoftwireType, spec: RuleSpec): MapRule {
  const rule = ruleFor(type, spec);
  if (rule.legacy) {
    throw invalidInput("DHCP cannot carry the legacy flag", "Leave it out here, and set it on each CE.");
  }
  if (type !== "lw4o6" || (rule.eaLength === 0 && rule.ipv4Prefix.length === 32 && !rule.fmr)) return rule;
  throw invalidInput(
    "an lw4o6 binding has one IPv4 address, no EA bits and no fmr flag",
    "Write it like 2001:db8:12:3400::/56,192.0.2.18/32,0,psid-length=6,psid=13.",
  );
}

function encodeRule(type: SoftwireType, spec: RuleSpec): Uint8Array {
  const rule = checkSendable(type, spec);
  // The port parameters are left out only where every client's default gives the same.
  const needsPorts = spec.offset !== undefined || rule.psid !== undefined || rule.eaLength === MOST_EA_BITS;
  const sent = { ...rule, offset: needsPorts ? rule.offset : undefined };
  return type === "lw4o6" ? s46.encodeBindingOption(sent) : s46.encodeRuleOption(sent);
}
