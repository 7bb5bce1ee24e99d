// Finding the subscriber of a MAP domain behind a prefix, an address, or an address and port.
import { formatIpv4, formatIpv6Words, type Ipv4 } from "../ip/address.ts";
import { copyPrefix } from "./bits.ts";
import { excludedPorts, NO_PSID, portCount, type PortRange, portRanges, psidOfPort } from "./port_set.ts";
import { type Answer, type Fields, type Finding, type Ipv4Query, noAnswer, parseQuery } from "./query.ts";
import { endUserLength, subscriberIpv4Length } from "./rule.ts";
import type { RuleMapper } from "./rule_mapper.ts";
import type { RuleGroup, RuleTable } from "./rule_table.ts";

export interface Subscriber extends Finding {
  readonly mapper: RuleMapper;
  readonly ipv4: Ipv4;
  readonly psid: number;
  readonly ceAddress: Int32Array;
  /** The end-user prefix is this much of the CE's address. */
  readonly prefixLength: number;
}

/** What one subscriber of a MAP domain has. */
export interface MapAnswer extends Answer {
  /** The IPv4 address, or the first address of the IPv4 prefix. */
  readonly ipv4: string;
  /** 32 for a whole or a shared address, less for a prefix. */
  readonly ipv4Length: number;
  /** The port set identifier; 0 when the address is not shared. */
  readonly psid: number;
  /** Bits in the PSID; 0 when the address is not shared. */
  readonly psidLength: number;
  /** Bits of a port before the PSID. */
  readonly offset: number;
  /** The end-user IPv6 prefix. */
  readonly prefix: string;
  /** The MAP IPv6 address of the CE. */
  readonly ceAddress: string;
  /** How many ports the subscriber has. */
  readonly portCount: number;
  /** Those ports, in ascending order. */
  readonly portRanges: PortRange[];
  /** The rule that matched. */
  readonly rule: string;
}

const prefixWords = new Int32Array(4);

export const MAP_FIELDS: Fields<Subscriber, MapAnswer> = {
  ipv4: ({ ipv4 }) => formatIpv4(ipv4),
  ipv4Length: ({ mapper }) => subscriberIpv4Length(mapper.rule),
  psid: ({ psid }) => psid,
  psidLength: ({ mapper }) => mapper.rule.psidLength,
  offset: ({ mapper }) => mapper.rule.offset,
  prefix({ ceAddress, prefixLength }) {
    copyPrefix(ceAddress, prefixLength, prefixWords.fill(0));
    return `${formatIpv6Words(prefixWords)}/${prefixLength}`;
  },
  ceAddress: ({ ceAddress }) => formatIpv6Words(ceAddress),
  portCount: ({ mapper }) => portCount(mapper.rule),
  portRanges: ({ mapper, psid }) => portRanges(mapper.rule, psid),
  rule: ({ mapper }) => mapper.text,
};

export function findSubscriber(table: RuleTable, text: string): Subscriber {
  const query = parseQuery(text);
  if (query.family === 4) return findByIpv4(table, query);
  const { address, length } = query;
  const longest = table.matchIpv6(address);
  let group = longest;
  while (group && group.prefix.length > (length ?? 128)) group = group.wider;
  // A prefix wider than every rule that matches is told that it is too short.
  const [mapper, rival] = (group ?? longest)?.mappers ?? [];
  if (!mapper) throw noAnswer(`no rule covers ${text}`, "Check it against the rules' IPv6 prefixes.");
  if (rival) throw ambiguous(text, mapper, rival);
  return subscriberOfPrefix(mapper, address, length ?? endUserLength(mapper.rule));
}

/** What a CE derives from its Basic Mapping Rule and its end-user prefix (RFC 7597 section 5.2). */
export function subscriberOfPrefix(mapper: RuleMapper, prefix: Int32Array, prefixLength: number): Subscriber {
  const needed = endUserLength(mapper.rule);
  if (prefixLength < needed) {
    throw noAnswer(
      `the delegated prefix ${formatIpv6Words(prefix)}/${prefixLength} is too short for the rule ` +
        `${mapper.text}, whose EA bits end at /${needed}`,
      `Give a prefix of length ${needed} or more, or correct the rule.`,
    );
  }
  const ipv4 = mapper.ipv4Of(prefix);
  const psid = mapper.psidOf(prefix);
  const ceAddress = new Int32Array(4);
  mapper.writeInterfaceId(ipv4, psid, ceAddress);
  copyPrefix(prefix, prefixLength, ceAddress);

  const derived = prefixWords;
  mapper.writeCeAddress(ipv4, psid, derived);
  const warning = ceAddress.every((word, index) => word === derived[index])
    ? undefined
    : `a BR with this rule sends the subscriber's traffic to ${formatIpv6Words(derived)}, ` +
      `not to ${formatIpv6Words(ceAddress)}`;
  return { mapper, ipv4, psid, ceAddress, prefixLength, warning };
}

/** The longest match on address and port together (RFC 7597 section 5.3). */
function findByIpv4(table: RuleTable, { address, port }: Ipv4Query): Subscriber {
  const longest = table.matchIpv4(address);
  if (!longest) {
    throw noAnswer(`no rule covers ${formatIpv4(address)}`, "Check it against the rules' IPv4 prefixes.");
  }
  for (let group: RuleGroup | undefined = longest; group; group = group.wider) {
    let owner: RuleMapper | undefined;
    for (const mapper of group.mappers) {
      if (port === undefined && mapper.rule.psidLength > 0) throw portNeeded(address, mapper);
      if (mapper.ownerOfPort(port ?? 0) === NO_PSID) continue;
      if (owner) throw ambiguous(formatIpv4(address), owner, mapper);
      owner = mapper;
    }
    if (owner) return subscriberOfPort(owner, address, port ?? 0);
    // Only a rule with a provisioned PSID leaves the address's other ports to a wider rule.
    if (group.mappers.some(({ rule }) => rule.psid === undefined)) break;
  }
  throw unowned(address, port ?? 0, longest.mappers[0]);
}

function subscriberOfPort(mapper: RuleMapper, address: Ipv4, port: number): Subscriber {
  const psid = mapper.ownerOfPort(port);
  const ceAddress = new Int32Array(4);
  mapper.writeCeAddress(address, psid, ceAddress);
  return {
    mapper,
    ipv4: mapper.firstIpv4(address),
    psid,
    ceAddress,
    prefixLength: endUserLength(mapper.rule),
  };
}

function ambiguous(subject: string, one: RuleMapper, other: RuleMapper): Error {
  return noAnswer(
    `two rules match ${subject} equally well: ${one.text} and ${other.text}`,
    "Remove one of them, or give them different prefixes.",
  );
}

function portNeeded(address: Ipv4, { rule }: RuleMapper): Error {
  return noAnswer(
    `${formatIpv4(address)} is shared by ${
      2 ** rule.psidLength
    } subscribers, and only the port tells them apart`,
    `Add the port, as in ${formatIpv4(address)}:49152.`,
  );
}

function unowned(address: Ipv4, port: number, { rule }: RuleMapper): Error {
  const psid = psidOfPort(rule, port);
  const reason = psid === NO_PSID
    ? `offset ${rule.offset} excludes ports 0-${excludedPorts(rule) - 1}`
    : `no rule has its PSID, ${psid}`;
  return noAnswer(
    `port ${port} of ${formatIpv4(address)} belongs to nobody: ${reason}`,
    "Check that it is the port on the subscriber's side, and that the rules are the domain's.",
  );
}
