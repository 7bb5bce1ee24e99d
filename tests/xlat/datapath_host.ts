// Runs in a lab host: a datapath on a kernel that lacks USO and multi-queue, whose worker dies once.
import { mustRun } from "../support/cli.ts";
import { eventually } from "../support/child.ts";
import { libc } from "../../lib/os/libc.ts";
import { intReader } from "../../lib/os/ffi.ts";
import { createTun } from "../../lib/os/tun.ts";
import { parseOptions } from "../../lib/xlat/api.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { UserspaceDatapath } from "../../lib/xlat/userspace/datapath.ts";

const [TUNSETIFF, TUNSETOFFLOAD, UNKNOWN_OFFLOAD] = [0x400454ca, 0x400454d0, 1 << 30];
const olderKernel = {
  ...libc(),
  ioctl(queue, request, argument) {
    const isUso = request === TUNSETOFFLOAD && argument & 0x60;
    const isMultiQueue = request === TUNSETIFF && intReader(argument + 16)() & 0x100;
    if (!isUso && !isMultiQueue) return libc().ioctl(queue, request, argument);
    // Any request that the real kernel refuses with EINVAL will do, to set errno.
    return isUso ? libc().ioctl(queue, request, UNKNOWN_OFFLOAD) : libc().flock(queue, 0);
  },
};

const device = createTun("old0", 4, olderKernel);
const settings = (ipv4Addr) => ({ config: parseOptions({ prefix: "2001:db8:64::/96", ipv4Addr }) });
const datapath = new UserspaceDatapath(
  device,
  settings("192.0.2.1"),
  new URL("./dying_worker.ts", import.meta.url),
);
await datapath.serving;
mustRun([
  "sh",
  "-ec",
  "ip address add 192.0.2.100/24 dev old0; ip link set old0 up; ping -c 1 -W 10 192.0.2.1",
]);

datapath.reconfigure(settings("192.0.2.2"));
const counters = () => XLAT_COUNTERS.read(datapath.counts);
await eventually(() => counters().workerRestarts);
await eventually(() => {
  try {
    return mustRun(["ping", "-c", "1", "-W", "1", "192.0.2.2"]);
  } catch {
    return false;
  }
});
// A worker counts a reply after sending it.
await datapath.stop();
console.log(JSON.stringify({ ...device, counters: counters() }));
device.close();
