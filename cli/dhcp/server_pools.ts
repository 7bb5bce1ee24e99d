// The pools of `dhcp server`, as they are written.
import { invalidInput } from "../../lib/base/errors.ts";
import { parseDecimal, quote } from "../../lib/base/text.ts";
import type { AddressPoolSpec, PrefixPoolSpec } from "../../lib/dhcp/server/pools.ts";
import { ipv6ToWords } from "../../lib/ip/address.ts";
import { formatAddressRange, parseAddressRange } from "../../lib/ip/address_range.ts";
import { contains, formatPrefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../lib/ip/special_addresses.ts";
import { HIGHEST_OFFSET, PORT_BITS, type PortRange, PORTS } from "../../lib/map/port_set.ts";
import { checkPortSet } from "../../lib/map/rule.ts";
import { parseNumber, readOptions, splitRule } from "../../lib/map/rule_text.ts";
import type { ValueType } from "../framework/value_types.ts";

/** A pool numbers its prefixes in 32 bits. */
const MOST_POOL_BITS = 32;
const BLOCK = 2 ** 16;
const LINK_LOCAL = parseIpv6Prefix("fe80::/10");

export const prefixPool: ValueType<PrefixPoolSpec> = {
  placeholder: "PREFIX,length=N",
  format: ({ prefix, length, link }) =>
    `${formatPrefix(prefix)},length=${length}` +
    (link === undefined ? "" : `,link=${typeof link === "string" ? link : formatPrefix(link)}`),
  parse(given) {
    const [start = "", ...rest] = splitRule(given);
    const prefix = parseIpv6Prefix(start);
    const options = readOptions(rest, ["length", "link"]);
    const longest = Math.min(128, prefix.length + MOST_POOL_BITS);
    const length = parseDecimal(options.get("length") ?? "", prefix.length, longest);
    if (length === undefined) {
      throw invalidInput(
        `${quote(given)} needs the length of each delegated prefix, from ${prefix.length} to ${longest}`,
        "Write it as in 2001:db8::/40,length=56.",
      );
    }
    // A prefix that begins with a usable address and reaches multicast has the link-local block too.
    if (!isForwardableIpv6(ipv6ToWords(prefix.address)) || contains(prefix, LINK_LOCAL)) {
      throw notForwardable(start);
    }
    const link = options.get("link");
    return { prefix, length, link: link?.includes(":") ? parseIpv6Prefix(link) : link };
  },
};

export const addressPool: ValueType<AddressPoolSpec> = {
  placeholder: "RANGE",
  format: formatAddressRange,
  parse(given) {
    const { first, last } = parseAddressRange(given);
    if (typeof first !== "number" || typeof last !== "number") {
      throw invalidInput(
        `${quote(given)} is not IPv4`,
        "Write it as in 192.0.2.0/24 or 192.0.2.10-192.0.2.99.",
      );
    }
    // Every block that is not forwarded is a /16 or larger.
    for (let address = first; address < last + BLOCK; address += BLOCK) {
      if (!isForwardableIpv4(Math.min(address, last))) throw notForwardable(given);
    }
    return { first, last, offset: 0, psidLength: 0 };
  },
};

export const sharedPool: ValueType<AddressPoolSpec> = {
  placeholder: "RANGE,psid-length=N",
  format: (pool) => `${formatAddressRange(pool)},psid-length=${pool.psidLength},offset=${pool.offset}`,
  parse(given) {
    const [range = "", ...rest] = splitRule(given);
    const options = readOptions(rest, ["psid-length", "offset"]);
    const pool = {
      ...addressPool.parse(range),
      psidLength: parseNumber("psid-length", options.get("psid-length") ?? "0", PORT_BITS),
      offset: parseNumber("offset", options.get("offset") ?? "0", HIGHEST_OFFSET),
    };
    if (pool.psidLength === 0) {
      throw invalidInput(
        `${quote(given)} needs a psid-length of 1 or more`,
        "Write it as in 192.0.2.0/24,psid-length=6, or lease whole addresses with --address-pool.",
      );
    }
    checkPortSet({ ...pool, psid: 0 });
    return pool;
  },
};

/** Unlike a pool of ports to use, it may start at 0 or be empty. */
export const reservedPorts: ValueType<readonly PortRange[]> = {
  placeholder: "LO-HI,...",
  format: (ranges) => ranges.map((range) => range.join("-")).join() || "none",
  parse: (given) =>
    given.toLowerCase() === "none" ? [] : given.split(",").map((range) => {
      const ends = range.split("-").map((port) => parseDecimal(port.trim(), 0, PORTS - 1));
      const [first, last] = [ends[0], ends.at(-1)];
      if (ends.length <= 2 && first !== undefined && last !== undefined && first <= last) {
        return [first, last];
      }
      throw invalidInput(`${quote(range)} is not a range of ports`, "Write it as in 0-1023,8080, or none.");
    }),
};

function notForwardable(given: string): Error {
  return invalidInput(`${quote(given)} has addresses that routers do not forward`, "Give unicast addresses.");
}
