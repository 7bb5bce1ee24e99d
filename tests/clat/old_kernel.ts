// Run inside a lab host: plans as for a kernel without force_forwarding, and prints what comes of it.
import { Nftables } from "../../lib/os/nftables.ts";
import { readSysctl } from "../../lib/os/sysctl.ts";
import { openRunDirectory } from "../../lib/service/directories.ts";
import { changedSysctls, changeSysctls } from "../../lib/service/sysctl_journal.ts";
import { confinementRules } from "../../lib/xlat/clat/firewall.ts";
import { linksOpenedForClat, planClatForwarding, planForwarding } from "../../lib/xlat/gateway/forwarding.ts";

const directory = openRunDirectory();
const look = () => ({
  opened: linksOpenedForClat(changedSysctls(directory)),
  ...Object.fromEntries(
    ["all", "eth0", "lo"].map((name) => [name, readSysctl(`ipv6/conf/${name}/forwarding`)]),
  ),
});

const stopClat = changeSysctls(
  directory,
  () => planClatForwarding({ tun: "none", uplink: "eth0", proxy: "eth0" }, false),
);
const asClat = look();
new Nftables().run(`table inet trial {\n${confinementRules(asClat.opened)}\n}\ndelete table inet trial`);
const stopGateway = changeSysctls(directory, planForwarding);
console.log(JSON.stringify([asClat, look()]));
stopClat();
stopGateway();
