// Sets of prefixes as sorted lists, so that two large ones are compared without an index over either.
import { comparePrefixes, type Prefix } from "../../ip/prefix.ts";

export function sortedSet(prefixes: readonly Prefix[]): Prefix[] {
  return prefixes.toSorted(comparePrefixes).filter((prefix, index, all) =>
    index === 0 || comparePrefixes(all[index - 1], prefix) !== 0
  );
}

export function difference(set: readonly Prefix[], without: readonly Prefix[]): Prefix[] {
  let at = 0;
  return set.filter((prefix) => {
    while (at < without.length && comparePrefixes(without[at], prefix) < 0) at++;
    return at === without.length || comparePrefixes(without[at], prefix) !== 0;
  });
}
