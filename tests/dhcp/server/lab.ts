import { buildLab, startNatkit } from "../../lab/topologies.ts";
import { executable, mustRun, onThisRuntime } from "../../support/cli.ts";

export const SERVER_ADDRESS = "2001:db8:a::1";

/** access -- provider. `more` adds to it. */
export const serverLab = (more = () => ({})) =>
  buildLab((lab) => {
    const [access, provider] = [lab.host("access"), lab.host("provider")];
    lab.link([access, "uplink", "2001:db8:a::2/64"], [provider, "access0", `${SERVER_ADDRESS}/64`]);
    return { access, provider, ...more(lab, access, provider) };
  });

export const startServer = ({ provider }, flags, program = [executable()]) =>
  startNatkit(provider, `dhcp server --interface access0 ${flags}`.split(" "), program);

export const startLoad = ({ access }, kind, first, count) =>
  access.start([...onThisRuntime("tests/dhcp/server/load.ts"), SERVER_ADDRESS, kind, `${first}`, `${count}`]);

export const leasesOf = ({ env }) =>
  JSON.parse(mustRun([executable(), "dhcp", "leases", "--json"], { env })).leases;
