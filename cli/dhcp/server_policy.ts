// Checks the settings of `dhcp server` together, and turns them into what it serves.
import { invalidInput, locate } from "../../lib/base/errors.ts";
import type { DhcpOption } from "../../lib/dhcp/options.ts";
import { checkSendable, CONTAINER_CODES, encodeContainer, ruleFor } from "../../lib/dhcp/s46_container.ts";
import { type DhcpPolicy, LONGEST_OPTIONS } from "../../lib/dhcp/server/policy.ts";
import { AddressPool, delegationOf, PrefixPool } from "../../lib/dhcp/server/pools.ts";
import { canBeServer, whyUnusable } from "../../lib/dhcp/usable.ts";
import { option } from "../../lib/dhcp/wire/codec.ts";
import * as v6 from "../../lib/dhcp/wire/v6_options.ts";
import { formatAddressRange } from "../../lib/ip/address_range.ts";
import { isUnicast } from "../../lib/ip/endpoint.ts";
import { contains, formatPrefix } from "../../lib/ip/prefix.ts";
import type { RuleSpec } from "../../lib/map/rule.ts";
import { formatRuleSpec } from "../../lib/map/rule_text.ts";
import { flagName, type Resolved } from "../framework/settings.ts";
import { readSendableRules } from "./encode.ts";
import type { SERVER_SETTINGS } from "./server_settings.ts";

type Given = Resolved<typeof SERVER_SETTINGS>;

/** RFC 8415 section 7.6. */
const IRT_MINIMUM = 600;

export async function readPolicy(given: Given): Promise<DhcpPolicy> {
  const { values } = given;
  checkCombinations(given);
  checkUsable(given);
  const prefixPools = readPrefixPools(given);
  const addressPools = readAddressPools(given);
  const types = [...new Set(values.type)];
  // Beside MAP, lw4o6 takes the rules that are bindings.
  const isBinding = ({ eaLength, ipv4Prefix }: RuleSpec): boolean =>
    types.includes("lw4o6") && (types.length === 1 || (eaLength === 0 && ipv4Prefix.length === 32));
  const rules = await readSendableRules(
    values,
    (rule) => checkSendable(isBinding(rule) ? "lw4o6" : "map-t", rule),
  );
  checkUnleased(rules, addressPools);
  checkBindingsApart(rules.filter(isBinding));
  const container = (type: typeof types[number], rules: readonly RuleSpec[]): DhcpOption => ({
    code: CONTAINER_CODES[type],
    body: encodeContainer(
      type === "map-t" ? { type, rules, brs: [], dmr: values.dmr } : { type, rules, brs: values.br },
    ),
  });

  const leasing = addressPools.length > 0 ? [option(v6.DHCP4O6_SERVERS, values.dhcp4o6Server)] : [];
  const containers = types.map((type) =>
    container(type, type === "lw4o6" ? [] : rules.filter((rule) => !isBinding(rule)))
  );
  // RFC 8026. An lw4o6 container without a binding is of no use alone, so leasing comes before it.
  const lw4o6 = types.includes("lw4o6") ? types.indexOf("lw4o6") : types.length;
  const priority = (leasingAt: number): DhcpOption =>
    option(v6.S46_PRIORITY, containers.toSpliced(leasingAt, 0, ...leasing).map(({ code }) => code));
  const options = [
    ...containers,
    ...leasing,
    ...containers.length + leasing.length > 0 ? [priority(lw4o6)] : [],
    ...values.dns.length > 0 ? [option(v6.DNS_SERVERS, values.dns)] : [],
    option(v6.INFORMATION_REFRESH_TIME, Math.max(IRT_MINIMUM, values.leaseTime)),
  ];
  const bytes = options.reduce((sum, { body }) => sum + body.length, 0);
  if (bytes > LONGEST_OPTIONS) {
    throw invalidInput(
      `the options take ${bytes} bytes, over the ${LONGEST_OPTIONS} that fit a reply`,
      "Send fewer rules.",
    );
  }

  const optionsByPrefix = new Map<string, DhcpOption[]>();
  const bindingFirst = priority(lw4o6 + 1);
  for (const binding of rules.filter(isBinding)) {
    const prefix = delegationOf(prefixPools, binding.ipv6Prefix.address);
    const name = `the binding ${formatRuleSpec(binding)}`;
    if (prefix === undefined || !contains(prefix, binding.ipv6Prefix)) {
      throw invalidInput(
        `${name} is in no delegated prefix`,
        "A binding goes to the client that has its prefix: add a --prefix-pool for it.",
      );
    }
    if (optionsByPrefix.has(formatPrefix(prefix))) {
      throw invalidInput(
        `${name} is the second for ${formatPrefix(prefix)}`,
        "Give each delegated prefix one.",
      );
    }
    optionsByPrefix.set(formatPrefix(prefix), [container("lw4o6", [binding]), bindingFirst]);
  }
  const { leaseTime: leaseSeconds, br: brs, rapidCommit, preference, bindPrefix, serverId } = values;
  const { maxLeases, maxOffers, maxLeasesPerSite } = values;
  return {
    ...{ prefixPools, addressPools, options, optionsByPrefix, maxLeases, maxOffers, maxLeasesPerSite },
    ...{ leaseSeconds, brs, rapidCommit, preference, bindPrefix, serverId },
  };
}

function checkCombinations({ values, origin }: Given): void {
  const { type, prefixPool, sharedPool, addressPool } = values;
  const leasesIpv4 = sharedPool.length + addressPool.length > 0;
  if (type.length + prefixPool.length === 0 && !leasesIpv4) {
    throw invalidInput(
      "there is nothing to serve",
      "Give a --prefix-pool, a --type with its rules, a --shared-pool or an --address-pool.",
    );
  }
  const need = (keys: readonly (keyof Given["values"])[], isMet: boolean, what: string): void => {
    const key = isMet ? undefined : keys.find((key) => origin(key));
    if (key) {
      throw invalidInput(
        `${origin(key)}: ${flagName(key)} has no use without ${what}`,
        "Add that, or leave it out.",
      );
    }
  };
  need(["rule", "rules"], type.length > 0, "--type");
  need(["dmr"], type.includes("map-t"), "--type map-t");
  need(
    ["br"],
    leasesIpv4 || type.some((each) => each !== "map-t"),
    "--type map-e, --type lw4o6 or an IPv4 pool",
  );
  need(
    ["routePrefixes", "rapidCommit"],
    prefixPool.length > 0 || !(values.routePrefixes || values.rapidCommit),
    "--prefix-pool",
  );
  need(["reservedPorts"], sharedPool.length > 0, "--shared-pool");
  need(["bindPrefix", "dhcp4o6Server", "serverId"], leasesIpv4, "--shared-pool or --address-pool");
}

function checkUsable({ values, origin }: Given): void {
  const refuse = (key: keyof Given["values"], problem: string | undefined | false): void => {
    if (problem) throw invalidInput(`${origin(key)}: ${problem}`, "Clients could not use it: give another.");
  };
  refuse("br", whyUnusable({ brs: values.br }));
  refuse("dmr", whyUnusable({ brs: [], dmr: values.dmr }));
  refuse("dhcp4o6Server", !values.dhcp4o6Server.every(canBeServer) && "no server can have that address");
  refuse("dns", !values.dns.every(isUnicast) && "no server can have that address");
  refuse("serverId", !isUnicast(values.serverId) && "no server can have that address");
}

/** A port that a rule gives to one CE must not be leased to another. */
function checkUnleased(rules: readonly RuleSpec[], pools: readonly AddressPool[]): void {
  for (const rule of rules) {
    const { address, length } = rule.ipv4Prefix;
    const pool = pools.find(({ spec }) => spec.first < address + 2 ** (32 - length) && address <= spec.last);
    if (!pool) continue;
    throw invalidInput(
      `the rule ${formatRuleSpec(rule)} gives out addresses of the pool ${formatAddressRange(pool.spec)}`,
      "Keep the addresses of rules and bindings out of the IPv4 pools.",
    );
  }
}

function checkBindingsApart(bindings: readonly RuleSpec[]): void {
  const rules = bindings.map((binding) => ruleFor("lw4o6", binding));
  for (const [first, ...others] of Map.groupBy(rules, ({ ipv4Prefix }) => ipv4Prefix.address).values()) {
    const psids = new Set([first.psid]);
    for (const rule of others) {
      const isApart = rule.offset === first.offset && rule.psidLength === first.psidLength &&
        !psids.has(rule.psid);
      psids.add(rule.psid);
      if (isApart) continue;
      throw invalidInput(
        `the binding ${formatRuleSpec(rule)} clashes with another of its address`,
        "Give the bindings of one address the same offset and psid-length, and each its own psid.",
      );
    }
  }
}

function readPrefixPools({ values, origin }: Given): PrefixPool[] {
  return values.prefixPool.map((spec, index, all) =>
    locate(`${origin("prefixPool", index)}`, () => {
      const other = all.slice(0, index).find(({ prefix }) =>
        contains(prefix, spec.prefix) || contains(spec.prefix, prefix)
      );
      if (other) {
        throw invalidInput(`the pool overlaps ${formatPrefix(other.prefix)}`, "Put each prefix in one pool.");
      }
      if (typeof spec.link === "string" && !values.interface.includes(spec.link)) {
        throw invalidInput(
          `link=${spec.link} is not a served interface`,
          `Name one of: ${values.interface.join(", ")}.`,
        );
      }
      return new PrefixPool(spec);
    })
  );
}

function readAddressPools({ values, origin }: Given): AddressPool[] {
  const all = (["sharedPool", "addressPool"] as const)
    .flatMap((key) => values[key].map((spec, index) => ({ spec, from: origin(key, index) })));
  return all.map(({ spec, from }, index) => {
    const other = all.slice(0, index).find(({ spec: { first, last } }) =>
      first <= spec.last && spec.first <= last
    );
    if (other) {
      throw invalidInput(`${from}: the pool overlaps that of ${other.from}`, "Put each address in one pool.");
    }
    const pool = new AddressPool(spec, values.reservedPorts);
    if (pool.size > 0) return pool;
    throw invalidInput(
      `${from}: every port set has a reserved port`,
      "Change the offset or --reserved-ports.",
    );
  });
}
