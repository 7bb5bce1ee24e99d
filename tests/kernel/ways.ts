// Each mode on the three hosts of `directLab`, for the offload test and the benchmarks. Each returns the way out.
import { join } from "node:path";
import { BR, DMR, startXlat } from "../lab/softwire.ts";
import { HOST4, HOST6, PREFIX, SIIT, startTayga } from "../lab/topologies.ts";
import { outward } from "../lab/traffic.ts";
import { ONE, RULE } from "../softwire/fixture.ts";
import { ROOT } from "../support/cli.ts";

const atGateway = (words) => async (lab, executable, flags) => {
  await startXlat(lab.gateway, "gateway", `${words} ${flags}`, [executable]);
  return outward(lab);
};

/** host6 is the customer. */
const pairOf = (words) => async ({ host6, gateway, host4 }, executable, flags) => {
  gateway.must(`ip -6 route add ${ONE.pd} via ${HOST6.own}`);
  await Promise.all([
    startXlat(gateway, "br", `br ${words} ${flags}`, [executable]),
    startXlat(host6, "ce", `ce ${words} --pd ${ONE.pd} ${flags}`, [executable]),
  ]);
  return { client: host6, target: HOST4.own, server: host4, address: HOST4.own };
};

export const WAYS = {
  "SIIT": atGateway(SIIT.slice(1).join(" ")),
  "NAT64": atGateway(`nat64 --prefix ${PREFIX} --pool 192.0.2.1`),
  // The host's own IPv6 stack is the CE, kept to one range of a port set.
  async "MAP-T, BR"(lab, executable, flags) {
    lab.gateway.must(`ip -6 route add ${ONE.pd} via ${HOST6.own}`);
    lab.host6.must(`ip address add ${ONE.address}/128 dev eth0
      ip -6 route add ${DMR} via 2001:db8:6::1 src ${ONE.address}`);
    lab.host6.sysctl({ "ipv4/ip_local_port_range": `${0x3400} ${0x34ff}` });
    await startXlat(lab.gateway, "br", `br --type map-t --rule ${RULE},offset=0 --dmr ${DMR} ${flags}`, [
      executable,
    ]);
    return { ...outward(lab), target: "2001:db8:ffff:0:c6:3364:200:0" };
  },
  "MAP-T, CE and BR": pairOf(`--type map-t --rule ${RULE} --dmr ${DMR}`),
  "MAP-E, CE and BR": pairOf(`--type map-e --rule ${RULE} --br ${BR}`),
};

export async function throughTayga(lab) {
  const lines = [`prefix ${PREFIX}`, "ipv4-addr 192.0.2.1", `map ${HOST6.translated} ${HOST6.own}`];
  await startTayga(lab.gateway, lines, [PREFIX, "192.0.2.0/24"]);
  return outward(lab);
}

/** IPv6 from end to end. */
export function byForwarding({ host6, gateway, host4 }) {
  const far = "2001:db8:4::2";
  gateway.sysctl({ "ipv6/conf/all/forwarding": 1 });
  gateway.must("ip address add 2001:db8:4::1/64 dev lan4");
  host4.must(`ip address add ${far}/64 dev eth0; ip -6 route add default via 2001:db8:4::1`);
  return { client: host6, target: far, server: host4, address: far };
}

const udpPeer = (
  role,
  address,
  ...rest
) => ["/usr/bin/python3", join(ROOT, "tests/kernel/udp_peer.py"), role, address, "7", ...rest];

/** What a role of udp_peer.py prints, after `count` round trips with a mirror. */
export async function exchange({ client, target, server, address }, role, count) {
  const mirror = await server.start(udpPeer("mirror", address)).prints(/listening/);
  const result = JSON.parse(client.must(udpPeer(role, target, String(count))));
  await mirror.signal("SIGTERM").ends();
  return result;
}
