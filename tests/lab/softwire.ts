// Two customers that share 192.0.2.18, under each type of `xlat ce`.
import { join } from "node:path";
import { executable, mustRun, NATKIT, ROOT } from "../support/cli.ts";
import { buildLab, HOST4, startNatkit } from "./topologies.ts";

export const SHARED = "192.0.2.18";
export const [DMR, BR] = ["2001:db8:ffff::/64", "2001:db8:ffff::1"];
export const RULE = "2001:db8::/40,192.0.2.0/24,16,offset=4";
export const NAT44_RULE = "10.0.0.0/16,192.0.2.0/24";
export const CUSTOMERS = [0x34, 0x35].map((psid, index) => ({
  psid,
  pd: `2001:db8:12:${psid.toString(16)}00::/56`,
  ceAddress: `2001:db8:12:${psid.toString(16)}00:0:c000:212:${psid.toString(16)}`,
  internal: `10.0.18.${psid}`,
  gateway: `192.168.${index + 1}.1`,
  host: `192.168.${index + 1}.10`,
}));

/** The arguments of each type's provider and customers, and the first port of a customer's set. */
export const TYPES = {
  "map-t": {
    provider: () => `br --type map-t --rule ${RULE} --dmr ${DMR}`,
    customer: ({ pd }) => `ce --type map-t --rule ${RULE} --pd ${pd} --dmr ${DMR}`,
    firstPort: ({ psid }) => 4096 + psid * 16,
  },
  "map-e": {
    provider: () => `br --type map-e --rule ${RULE} --br ${BR}`,
    customer: ({ pd }) => `ce --type map-e --rule ${RULE} --pd ${pd} --br ${BR}`,
    firstPort: ({ psid }) => 4096 + psid * 16,
  },
  "lw4o6": {
    provider({ files }) {
      const lines = CUSTOMERS.map(({ ceAddress, psid }) =>
        `${ceAddress},${SHARED},psid=${psid},psid-length=8\n`
      );
      return `br --type lw4o6 --bindings ${files.file("bindings.txt", lines.join(""))} --br ${BR}`;
    },
    customer: ({ pd, psid }) =>
      `ce --type lw4o6 --rule ${pd},${SHARED},0,psid-length=8,psid=${psid} --br ${BR}`,
    firstPort: ({ psid }) => psid * 256,
  },
  "nat44": {
    provider: () => `nat44 --rule ${NAT44_RULE} --ipv4-addr 203.0.113.1`,
    customer: () => `ce --type nat44 --rule ${NAT44_RULE}`,
    firstPort: ({ psid }) => psid * 256,
  },
};

/**
 * Each device has a name of its own, since the lab's services share a state directory. The first customer's
 * runs on this runtime; the others are the executable, which starts sooner.
 */
export const startXlat = (host, tun, words, program = tun === "ce0" ? NATKIT : [executable()]) =>
  startNatkit(host, ["xlat", ...words.split(" "), "--tun", tun], program);

export const statusOf = ({ env }, tun) =>
  JSON.parse(mustRun([executable(), "status", "--json"], { env })).services.find(({ name }) => name === tun);

export const countersOf = (lab, tun) => statusOf(lab, tun).counters;

function addCustomer(lab, core, index) {
  const { pd, gateway, host, internal } = CUSTOMERS[index];
  const [lan, ce] = [lab.host(`lan${index}`), lab.host(`ce${index}`)];
  const link = `2001:db8:a00${index}`;
  lab.link([lan, "eth0", `${host}/24`], [ce, "lan", `${gateway}/24`]);
  lab.link([ce, "wan", `${link}::2/64`], [core, `ce${index}`, `${link}::1/64`]);
  lan.must(`ip route add default via ${gateway}`);
  ce.must(`ip -6 route add default via ${link}::1`);
  core.must(`ip -6 route add ${pd} via ${link}::2`);
  return {
    ...CUSTOMERS[index],
    lan,
    ce,
    /** Stateless NAT44 has IPv4 on the access network. */
    addIpv4() {
      core.must(
        `ip address add 172.16.${index}.1/32 dev ce${index}; ip route add ${internal} dev ce${index}`,
      );
      ce.must(
        `ip address add ${internal}/32 dev wan; ip route add default via 172.16.${index}.1 dev wan onlink`,
      );
    },
  };
}

function addRelay(lab, core, outside, index, outsideAddress) {
  const relay = lab.host(`br${index}`);
  const link = `2001:db8:b00${index}`;
  lab.link([relay, "in", `${link}::2/64`], [core, `br${index}`, `${link}::1/64`]);
  lab.link([relay, "out", `${outsideAddress}1/24`], [outside, `br${index}`, `${outsideAddress}2/24`]);
  relay.must(`ip -6 route add default via ${link}::1; ip route add default via ${outsideAddress}2`);
  return relay;
}

/** lan0 -- ce0, lan1 -- ce1, both -- core -- br -- host4. */
export const softwireLab = () =>
  buildLab((lab) => {
    const [core, host4] = [lab.host("core"), lab.host("host4")];
    core.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
    const customers = [0, 1].map((index) => addCustomer(lab, core, index));
    const br = addRelay(lab, core, host4, 0, "198.51.100.");
    core.must(`ip -6 route add ${DMR} via 2001:db8:b000::2
      ip address add 172.16.9.1/24 dev br0; ip route add default via 172.16.9.2`);
    br.must("ip address add 172.16.9.2/24 dev in; ip route add 10.0.0.0/16 via 172.16.9.1");
    host4.must("ip route add default via 198.51.100.1");
    return { customers, core, br, host4 };
  });

/** lan0 -- ce0 -- core -- two relays -- edge -- host4, with one multipath route each way. */
export const ecmpLab = () =>
  buildLab((lab) => {
    const [core, edge, host4] = ["core", "edge", "host4"].map((name) => lab.host(name));
    for (const router of [core, edge]) router.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
    const customer = addCustomer(lab, core, 0);
    const relays = [0, 1].map((index) => addRelay(lab, core, edge, index, `198.18.${index}.`));
    lab.link([edge, "out", "198.51.100.1/24"], [host4, "eth0", `${HOST4.own}/24`]);
    host4.must("ip route add default via 198.51.100.1");
    core.sysctl({ "ipv6/conf/all/ignore_routes_with_linkdown": 1 });
    edge.sysctl({ "ipv4/conf/all/ignore_routes_with_linkdown": 1 });
    core.must(`ip -6 route add ${DMR} nexthop via 2001:db8:b000::2 nexthop via 2001:db8:b001::2`);
    edge.must("ip route add 192.0.2.0/24 nexthop via 198.18.0.1 nexthop via 198.18.1.1");
    return { customer, relays, host4 };
  });

export const python = (
  ...words
) => ["/usr/bin/python3", join(ROOT, "tests/lab/softwire_peer.py"), ...words.map(String)];
