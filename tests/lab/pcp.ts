// inside -- gateway -- outside, where the gateway is a NAT44 and an IPv6 firewall that lets nothing in unasked.
import { readFileSync } from "node:fs";
import { eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { CUSTOMERS } from "./softwire.ts";
import { buildLab, HOST4 } from "./topologies.ts";
import { snapshotsOf } from "./watch.ts";

export const INSIDE = { ipv4: "192.168.1.10", ipv6: "2001:db8:1::10" };
/** miniupnpd takes the documentation ranges for private ones, so the outside has addresses that look public. */
export const GATEWAY = { lan: "192.168.1.1", lan6: "2001:db8:1::1", linkLocal: "fe80::1", wan: "11.0.0.1" };
export const OUTSIDE = { ipv4: "11.0.0.2", ipv6: "2001:db8:2::2" };

/** The gateway's devices are `lan` and `wan`; each host's is `eth0`. It only masquerades until a server starts. */
export const gatewayLab = () =>
  buildLab((lab) => {
    const [inside, gateway, outside] = ["inside", "gateway", "outside"].map((name) => lab.host(name));
    lab.link([inside, "eth0", `${INSIDE.ipv4}/24`], [gateway, "lan", `${GATEWAY.lan}/24`]);
    lab.link([outside, "eth0", `${OUTSIDE.ipv4}/24`], [gateway, "wan", `${GATEWAY.wan}/24`]);
    gateway.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
    gateway.must(`ip address add ${GATEWAY.lan6}/64 dev lan; ip address add ${GATEWAY.linkLocal}/64 dev lan
      ip address add 2001:db8:2::1/64 dev wan
      nft 'table ip masquerading { chain out { type nat hook postrouting priority 110; oif wan masquerade; }; }'`);
    inside.must(`ip route add default via ${GATEWAY.lan}
      ip address add ${INSIDE.ipv6}/64 dev eth0; ip -6 route add default via ${GATEWAY.linkLocal} dev eth0`);
    outside.must(
      `ip address add ${OUTSIDE.ipv6}/64 dev eth0; ip route add 2001:db8:1::/64 via 2001:db8:2::1`,
    );
    return { inside, gateway, outside };
  });

const MINIUPNPD_TABLE = `
table inet filter
delete table inet filter
table inet filter {
  chain miniupnpd { }
  chain prerouting_miniupnpd { }
  chain postrouting_miniupnpd { }
  chain forward {
    type filter hook forward priority 0; policy drop;
    iifname != "wan" accept
    ct state established,related accept
    jump miniupnpd
  }
  chain prerouting { type nat hook prerouting priority -100; jump prerouting_miniupnpd; }
  chain postrouting { type nat hook postrouting priority 100; jump postrouting_miniupnpd; }
}
`;

/** Starts Debian's miniupnpd with no mappings, between the host's `lan` and `wan`. `settings` override its file's. */
export async function startMiniupnpd(host, settings = {}) {
  const { file } = host.lab.files;
  const lines = Object.entries({
    ext_ifname: "wan",
    listening_ip: "lan",
    enable_natpmp: "yes",
    enable_upnp: "no",
    secure_mode: "yes",
    min_lifetime: 1,
    uuid: "3d3cec3a-8cf0-11e0-98ee-001a6bd2d07b",
    upnp_table_name: "filter",
    upnp_nat_table_name: "filter",
    upnp_forward_chain: "miniupnpd",
    upnp_nat_chain: "prerouting_miniupnpd",
    upnp_nat_postrouting_chain: "postrouting_miniupnpd",
    ...settings,
  }).map(([key, value]) => `${key}=${value}\n`);
  host.must(["nft", "-f", file("miniupnpd.nft", MINIUPNPD_TABLE)]);
  const config = file("miniupnpd.conf", lines.join(""));
  // Its log goes to a file: it would stall on a full pipe while a test waits for another program.
  const [log, pid] = [file("miniupnpd.log", ""), file(`miniupnpd-${Date.now()}.pid`)];
  const server = host.start(`exec miniupnpd -d -f ${config} -P ${pid} 2>${log}`);
  await eventually(
    () => host.must("ss -Hlun sport = 5351"),
    () => `miniupnpd:\n${readFileSync(log, "utf8")}`,
  );
  return server;
}

/**
 * What Debian's natpmpc prints. It repeats its request for the address after 250 ms, and takes a second answer to
 * that for the mapping's, which has then not come yet. It also gives up in select() if it stalls past a deadline.
 */
export const natpmpc = (host, args) =>
  eventually(async () => {
    const child = host.start(`exec natpmpc ${args}`);
    await child.ends();
    const text = child.stdout + child.stderr;
    return !/protocol UNKNOWN|select\(\)/.test(text) && text;
  }, () => `the answer to natpmpc ${args}`);

/** Of the service with this kind or name. A busy one may miss a survey. */
export const statusOf = (lab, which = "pcp") =>
  eventually(async () =>
    (await snapshotsOf(lab)).find(({ status }) => [status.kind, status.name].includes(which))?.status
  );

/** Runs tests/pcp/load.ts in a host. */
export const startLoad = (host, kind, from, server, perSecond, seconds) =>
  host.start([...onThisRuntime("tests/pcp/load.ts"), kind, from, server, `${perSecond}`, `${seconds}`]);

/** lan -- ce -- br -- far, for the first customer. */
export const ceLab = () =>
  buildLab((lab) => {
    const [customer] = CUSTOMERS;
    const [lan, ce, br, far] = ["lan", "ce", "br", "far"].map((name) => lab.host(name));
    lab.link([lan, "eth0", `${customer.host}/24`], [ce, "lan", `${customer.gateway}/24`]);
    lab.link([ce, "wan", "2001:db8:a000::2/64"], [br, "in", "2001:db8:a000::1/64"]);
    lab.link([far, "eth0", `${HOST4.own}/24`], [br, "out", "198.51.100.1/24"]);
    lan.must(`ip route add default via ${customer.gateway}`);
    ce.must("ip -6 route add default via 2001:db8:a000::1");
    br.must(`ip -6 route add ${customer.pd} via 2001:db8:a000::2`);
    far.must("ip route add default via 198.51.100.1");
    return { lan, ce, br, far };
  });
