// inside -- home -- carrier -- outside. The IGD runs on `home`, and the PCP server on `carrier`, which is a NAT.
import assert from "node:assert/strict";
import { buildLab, startNatkit } from "../lab/topologies.ts";
import { onThisRuntime } from "../support/cli.ts";

export const [HOST, NEIGHBOUR, HOME, HOME_WAN] = [
  "192.168.1.10",
  "192.168.1.11",
  "192.168.1.1",
  "100.64.0.2",
];
/** miniupnpd and upnpc take the documentation ranges for private ones. */
export const [CARRIER, PUBLIC, OUTSIDE, STRANGER] = ["100.64.0.1", "11.0.0.1", "11.0.0.2", "11.0.0.3"];
const ECHO_PORTS = [7001, 7002, 7003];

const masquerade = (host) =>
  host.must(
    "nft 'table ip masquerading { chain out { type nat hook postrouting priority 110; oif wan masquerade; }; }'",
  );

/** `hasNat` has `home` masquerade; without it, `carrier` has a route to the inside. */
export const carrierLab = (hasNat) =>
  buildLab(async (lab) => {
    const [inside, home, carrier, outside] = ["inside", "home", "carrier", "outside"].map((name) =>
      lab.host(name)
    );
    lab.link([inside, "eth0", `${HOST}/24`], [home, "lan", `${HOME}/24`]);
    lab.link([home, "wan", `${HOME_WAN}/24`], [carrier, "lan", `${CARRIER}/24`]);
    lab.link([carrier, "wan", `${PUBLIC}/24`], [outside, "eth0", `${OUTSIDE}/24`]);
    for (const router of [home, carrier]) router.sysctl({ "ipv4/ip_forward": 1 });
    inside.must(`ip address add ${NEIGHBOUR}/24 dev eth0; ip route add default via ${HOME}`);
    home.must(`ip route add default via ${CARRIER}`);
    outside.must(`ip address add ${STRANGER}/24 dev eth0`);
    masquerade(carrier);
    if (hasNat) masquerade(home);
    else carrier.must(`ip route add 192.168.1.0/24 via ${HOME_WAN}`);
    const peer = inside.start([...onThisRuntime("tests/igd/lab_peer.ts"), HOST, ...ECHO_PORTS.map(String)]);
    await peer.prints(/listening/);
    return { inside, home, carrier, outside, peer, hasNat };
  });

export const startIgd = ({ home, hasNat }, ...flags) =>
  startNatkit(home, [
    ..."pcp igd --internal lan --server".split(" "),
    CARRIER,
    ...hasNat ? ["--external", "wan"] : [],
    ...flags,
  ]);

/** What a command prints. Unlike `run`, it lets other labs go on meanwhile. */
export async function output(host, command) {
  const child = host.start(command);
  await child.closed;
  return child.stdout + child.stderr;
}

/** Skips discovery, which waits for two seconds. */
export const upnpc = (lab, args, gateway = HOME) =>
  output(lab.inside, `upnpc -u http://${gateway}:5000/rootDesc.xml ${args}`);

/** Whether the echo comes back. Otherwise a NAT must have refused the packet: silence is an error. */
export async function isReachable(lab, protocol, port) {
  const script = `exec 3<>/dev/${protocol}/${PUBLIC}/${port} && echo -n echoed >&3 && head -c 6 <&3`;
  const text = await output(lab.outside, ["env", "LC_ALL=C", "timeout", "20", "bash", "-c", script]);
  assert.match(text, /^echoed$|Connection refused/);
  return text === "echoed";
}
