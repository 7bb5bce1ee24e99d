import fc from "fast-check";

/** Checks a property on a fixed seed, so that a failure repeats. Arguments are those of `fc.property`. */
export function forAll(...arbitrariesAndPredicate) {
  fc.assert(fc.property(...arbitrariesAndPredicate), { seed: 7915, numRuns: 300 });
}

export const anyIpv4 = fc.integer({ min: 0, max: 0xffffffff });
export const anyIpv6 = fc.bigInt({ min: 0n, max: (1n << 128n) - 1n });
