import { Lab } from "../lab/lab.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(
  ["root"],
  "netlink ignores a flood of routes, and recovers from an abandoned dump, lost notifications and a cut one",
  async () => {
    await using lab = new Lab();
    lab.host("netlink").must(onThisRuntime("tests/os/netlink_trials.ts"));
  },
);
