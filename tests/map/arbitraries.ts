import fc from "fast-check";
import { ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { anyIpv4 } from "../support/property.ts";

export const upTo = (max) => fc.noBias(fc.integer({ min: 0, max }));
export const evenIpv6 = fc.noBias(fc.bigInt({ min: 0n, max: (1n << 128n) - 1n }));

/** Any consistent rule: for prefixes, whole addresses, or addresses shared by either kind of PSID. */
export const anyRuleSpec = fc.record({
  ipv4: fc.noBias(anyIpv4),
  ipv6: evenIpv6,
  ipv4Length: fc.oneof(upTo(32), fc.constantFrom(0, 32)),
  kind: fc.constantFrom("prefix", "embedded", "embedded", "provisioned"),
  psidLength: upTo(16),
  picks: fc.tuple(upTo(0xffff), upTo(0xffff), upTo(0xffff)),
  fmr: fc.boolean(),
}).map(({ ipv4, ipv6, ipv4Length, kind, psidLength, picks, fmr }) => {
  const suffix = 32 - ipv4Length;
  const eaLength =
    { prefix: picks[0] % (suffix + 1), embedded: suffix + psidLength, provisioned: suffix }[kind];
  return {
    ipv6Prefix: ipv6Prefix(ipv6, picks[1] % (129 - eaLength)),
    ipv4Prefix: ipv4Prefix(ipv4, ipv4Length),
    eaLength,
    fmr,
    offset: picks[2] % Math.min(16, 17 - psidLength),
    ...kind === "provisioned" && psidLength > 0 && { psidLength, psid: picks[0] % 2 ** psidLength },
  };
});

export const holds = (ranges, port) => ranges.some(([first, last]) => first <= port && port <= last);

/** How many of the sets hold each port. */
export function countOwners(sets) {
  const owners = new Uint32Array(65536);
  for (const ranges of sets) {
    for (const [first, last] of ranges) for (let port = first; port <= last; port++) owners[port]++;
  }
  return owners;
}
