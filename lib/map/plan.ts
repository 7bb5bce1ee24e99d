// From the address space an operator has to the rules of a MAP domain.
import { checkRange, invalidInput } from "../base/errors.ts";
import { comparePrefixes, formatPrefix, type Ipv4Prefix, type Ipv6Prefix } from "../ip/prefix.ts";
import { HIGHEST_OFFSET, PORT_BITS, portCount, PORTS } from "./port_set.ts";
import { noAnswer } from "./query.ts";
import { createRule } from "./rule.ts";
import { findOverlap } from "./rule_table.ts";
import { formatRule } from "./rule_text.ts";

export interface Resources {
  readonly ipv4: readonly Ipv4Prefix[];
  readonly ipv6: Ipv6Prefix;
  readonly delegatedLength: number;
  readonly minPorts: number;
  readonly offset: number;
}

/** A rule of a plan. */
export interface PlannedRule {
  /** The rule, as `createMapDomain` and `--rule` take it. */
  readonly rule: string;
  /** How many subscribers it serves. */
  readonly subscribers: number;
}

/** The rules of a MAP domain, and what they provide. */
export interface MapPlan {
  /** One rule for each IPv4 block, largest first. */
  readonly rules: PlannedRule[];
  /** How many subscribers the rules serve together. */
  readonly subscribers: number;
  /** How many subscribers share each IPv4 address. */
  readonly sharingRatio: number;
  /** Bits in the PSID. */
  readonly psidLength: number;
  /** Bits of a port before the PSID. */
  readonly offset: number;
  /** How many ports each subscriber has. */
  readonly portCount: number;
  /** What is left of the IPv6 block, as the fewest prefixes. */
  readonly unusedIpv6: string[];
}

/** Shares each address among as many subscribers as still get `minPorts`, or throws what does not fit. */
export function planDomain(resources: Resources): MapPlan {
  checkResources(resources);
  const { ipv4, ipv6, delegatedLength, minPorts, offset } = resources;
  let psidLength = PORT_BITS - offset;
  while (portCount({ offset, psidLength }) < minPorts) psidLength--;

  const addresses = ipv4.reduce((sum, block) => sum + 2 ** (32 - block.length), 0);
  const subscribers = addresses * 2 ** psidLength;
  if (subscribers > 2 ** (delegatedLength - ipv6.length)) throw tooSmall(resources, addresses, psidLength);

  // Largest first, each rule's prefix starts on its own boundary and leaves no gap.
  let next = ipv6.address;
  const rules = ipv4.toSorted((a, b) => a.length - b.length || comparePrefixes(a, b)).map((ipv4Prefix) => {
    const eaLength = 32 - ipv4Prefix.length + psidLength;
    const ipv6Prefix: Ipv6Prefix = { family: 6, address: next, length: delegatedLength - eaLength };
    next += sizeOf(ipv6Prefix.length);
    const rule = formatRule(createRule({ ipv6Prefix, ipv4Prefix, eaLength, offset }));
    return { rule, subscribers: 2 ** eaLength };
  });
  return {
    rules,
    subscribers,
    sharingRatio: 2 ** psidLength,
    psidLength,
    offset,
    portCount: portCount({ offset, psidLength }),
    unusedIpv6: remainder(ipv6, next).map(formatPrefix),
  };
}

function checkResources({ ipv4, ipv6, delegatedLength, minPorts, offset }: Resources): void {
  checkRange("the delegated length", delegatedLength, 1, 128);
  checkRange("the fewest ports", minPorts, 1, PORTS);
  checkRange("the offset", offset, 0, HIGHEST_OFFSET);
  if (ipv4.length === 0) throw invalidInput("there is no IPv4 block", "Give one, such as 192.0.2.0/24.");
  const overlap = findOverlap(ipv4, (block) => block);
  if (overlap) {
    throw invalidInput(
      `the IPv4 blocks ${overlap.map(formatPrefix).join(" and ")} overlap`,
      "Keep the wider.",
    );
  }
  if (delegatedLength < ipv6.length) {
    throw noAnswer(
      `a delegated /${delegatedLength} does not fit in ${formatPrefix(ipv6)}`,
      "Use a larger IPv6 block or a longer delegated length.",
    );
  }
}

function tooSmall(
  { ipv6, delegatedLength, offset }: Resources,
  addresses: number,
  psidLength: number,
): Error {
  const room = delegatedLength - ipv6.length;
  const needed = Math.ceil(Math.log2(addresses)) + psidLength;
  const shorterPsid = psidLength - (needed - room);
  const ways = [
    needed <= delegatedLength && `use an IPv6 block of /${delegatedLength - needed}`,
    ipv6.length + needed <= 64 && `delegate /${ipv6.length + needed} prefixes`,
    shorterPsid >= 0 &&
    `ask for ${portCount({ offset, psidLength: shorterPsid })} ports, which serves ${
      addresses * 2 ** shorterPsid
    } subscribers`,
    "plan with fewer IPv4 addresses",
  ];
  return noAnswer(
    `the plan does not fit: ${addresses} IPv4 addresses at ${portCount({ offset, psidLength })} ports each ` +
      `serve ${addresses * 2 ** psidLength} subscribers, but ${formatPrefix(ipv6)} holds only ${2 ** room} ` +
      `prefixes of /${delegatedLength}`,
    `You can ${ways.filter(Boolean).join(", or ")}.`,
  );
}

function sizeOf(length: number): bigint {
  return 1n << BigInt(128 - length);
}

/** The part of `block` from `start` on. */
function remainder(block: Ipv6Prefix, start: bigint): Ipv6Prefix[] {
  const prefixes: Ipv6Prefix[] = [];
  for (let length = 128, address = start; length > block.length; length--) {
    if ((address & sizeOf(length)) === 0n) continue;
    prefixes.push({ family: 6, address, length });
    address += sizeOf(length);
  }
  return prefixes;
}
