import type { View } from "./view.ts";

const FAULTS = /^drop|refus|fail|error|invalid|malformed|timeout/i;

/** For a kind of service that has no view: it graphs the two counters that have counted most. */
export const GENERIC_VIEW: View = {
  flows: ({ counters }) =>
    Object.keys(counters).filter((name) => !FAULTS.test(name) && !name.startsWith("bytes"))
      .sort((a, b) => counters[b] - counters[a]).slice(0, 2).sort()
      .map((name) => ({ title: name, noun: "", counts: [name] })),
  faults: FAULTS,
  faultsTitle: "Failures",
};
