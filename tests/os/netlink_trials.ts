// Run in a namespace of its own by netlink_test.ts.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { withNetlink } from "../../lib/os/netlink.ts";
import { readAddresses, readLinks } from "../../lib/os/network_state.ts";
import { watchLinkReturn, watchNetwork } from "../../lib/os/network_watch.ts";
import { linkIndex, setLinkGroup } from "../../lib/os/rtnetlink.ts";
import { eventually } from "../support/child.ts";
import { mustRun } from "../support/cli.ts";

const ip = (...lines) => mustRun(["ip", "-batch", "-"], { input: `${lines.join("\n")}\n` });
const GET_LINK = 18;

// Before anything else, so that it fails outside a new namespace.
assert.deepEqual(withNetlink(readLinks).filter(({ isUp }) => isUp).map(({ name }) => name), ["lo"]);

// More routes than the socket could hold news of are no change, and a default route is one.
let changes = 0;
const stopCounting = watchNetwork(() => changes++);
ip(
  ...Array.from({ length: 2000 }, (_, index) => [
    `route add blackhole 10.${index >> 8}.${index & 255}.0/24`,
    `route add blackhole 2001:db8:${index}::/48`,
  ]).flat(),
);
// Timers run in the order of their deadlines, so the watch looks first.
await sleep(250);
assert.equal(changes, 0);
for (const command of ["add blackhole 0.0.0.0/0", "add blackhole ::/0", "delete blackhole 0.0.0.0/0"]) {
  changes = 0;
  ip(`route ${command}`);
  await eventually(() => changes > 0);
}
stopCounting();

ip("link add one type veth peer name two", "link set one up");

// A dump that was abandoned leaves nothing for the next request to read.
withNetlink((netlink) => {
  const before = readAddresses(netlink);
  assert.throws(
    () => netlink.dump(GET_LINK, new Uint8Array(16), () => assert.fail("abandoned")),
    /abandoned/,
  );
  assert.deepEqual(readAddresses(netlink), before);
});

// A link's return is noticed although the news of its going was lost to a full socket.
let returns = 0;
const stopWatchingLink = watchLinkReturn(linkIndex("one"), () => returns++);
ip("link set two up");
withNetlink((netlink) => {
  const index = linkIndex("two");
  for (let group = 1; group <= 5000; group++) netlink.request(setLinkGroup(index, group));
});
ip("link set one down");
await eventually(() => returns === 1);
ip("link set one up");
await eventually(() => returns === 2);
stopWatchingLink();

// A notification larger than the buffer still counts as a change.
const names = Array.from({ length: 490 }, (_, index) => `${index}`.padStart(127, "n"));
ip(...names.map((name) => `link property add dev two altname ${name}`));
let hasChanged = false;
const stopWatching = watchNetwork(() => hasChanged = true);
ip("link set two mtu 1400");
await eventually(() => hasChanged);
stopWatching();
