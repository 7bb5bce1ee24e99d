import assert from "node:assert/strict";
import { onCustomer, startDhcpServer } from "../lab/dhcp.ts";
import { countersOf } from "../lab/softwire.ts";
import { eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { serverLab } from "./server/lab.ts";

testNeeding(["root"], "a client that is held up as it stops still sends its Release", async () => {
  await using lab = await serverLab();
  await startDhcpServer(lab.provider, ["access0"], "--prefix-pool 2001:db8:100::/40,length=56");
  const program = onThisRuntime("tests/dhcp/held_up_release.ts");
  const client = onCustomer(lab.access, "dhcp client uplink --release", program);
  assert.equal(await client.ends(), 0, client.stderr);
  await eventually(() => countersOf(lab, "access0").leasesReleased === 1);
});
