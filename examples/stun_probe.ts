// Decides whether a call needs a relay. Run it with: bun examples/stun_probe.ts [SERVER...]
// Without arguments it asks a server of its own, so that it works offline.
import process from "node:process";
import { probeNat, startStunServer, stunBind } from "natkit";

const given = process.argv.slice(2);
const own = given.length === 0 ? await startStunServer({ listen: "127.0.0.1:0" }) : undefined;
const servers = own ? [own.address] : given;

try {
  const { mappedAddress, rttMs } = await stunBind(servers[0]);
  console.log(`seen as ${mappedAddress}, ${rttMs} ms away`);

  const { ipv4, verdict } = await probeNat({ servers });
  console.log(`NAT: ${ipv4.nat}, mapping: ${ipv4.mapping}, filtering: ${ipv4.filtering}`);
  console.log(verdict.direct === "yes" ? "No relay needed." : `Offer a relay. ${verdict.summary}`);
} finally {
  await own?.close();
}
