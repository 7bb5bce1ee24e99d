import { eventually } from "../support/child.ts";
import { NATKIT } from "../support/cli.ts";
import { Lab } from "./lab.ts";

export const PREFIX = "2001:db8:64::/96";
export const SIIT = ["xlat", "siit", "--prefix", PREFIX, "--eam", "192.0.2.10=2001:db8:6::10"];

/** Each host's own address, and the address by which the other family reaches it. */
export const HOST6 = { own: "2001:db8:6::10", translated: "192.0.2.10" };
export const HOST4 = { own: "198.51.100.2", translated: "2001:db8:64::c633:6402" };

/** Builds a lab, and removes it again if building fails. */
export async function buildLab(build) {
  const lab = new Lab();
  try {
    return Object.assign(lab, await build(lab));
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

/** host6 -- gateway -- host4. The gateway does not forward until a translator makes it. */
export const directLab = (linkOptions = {}) =>
  buildLab((lab) => {
    const [host6, gateway, host4] = ["host6", "gateway", "host4"].map((name) => lab.host(name));
    lab.link([host6, "eth0", `${HOST6.own}/64`], [gateway, "lan6", "2001:db8:6::1/64"], linkOptions);
    lab.link([host4, "eth0", `${HOST4.own}/24`], [gateway, "lan4", "198.51.100.1/24"], linkOptions);
    host6.must("ip -6 route add default via 2001:db8:6::1");
    host4.must("ip route add default via 198.51.100.1");
    return { host6, gateway, host4 };
  });

/** host6 -- router6 -- gateway -- router4 -- host4, with an MTU for each host's own link. */
export const routedLab = ({ mtu6 = 1500, mtu4 = 1500 } = {}) =>
  buildLab((lab) => {
    const [host6, router6, gateway, router4, host4] = ["host6", "router6", "gateway", "router4", "host4"].map(
      (name) => lab.host(name),
    );
    lab.link([host6, "eth0", `${HOST6.own}/64`], [router6, "lan", "2001:db8:6::1/64"], { mtu: mtu6 });
    lab.link([router6, "wan", "2001:db8:5::2/64"], [gateway, "lan6", "2001:db8:5::1/64"]);
    lab.link([router4, "wan", "203.0.113.2/28"], [gateway, "lan4", "203.0.113.1/28"]);
    lab.link([host4, "eth0", `${HOST4.own}/24`], [router4, "lan", "198.51.100.1/24"], { mtu: mtu4 });
    router6.sysctl({ "ipv6/conf/all/forwarding": 1 });
    router4.sysctl({ "ipv4/ip_forward": 1 });
    // The hosts advertise a full-sized MSS, so that the narrow link is news to the sender.
    host6.must("ip -6 route add default via 2001:db8:6::1 advmss 1440");
    host4.must("ip route add default via 198.51.100.1 advmss 1460");
    router6.must("ip -6 route add default via 2001:db8:5::1");
    router4.must("ip route add default via 203.0.113.1");
    gateway.must(
      "ip -6 route add 2001:db8:6::/64 via 2001:db8:5::2; ip route add 198.51.100.0/24 via 203.0.113.2",
    );
    return { host6, router6, gateway, router4, host4 };
  });

export const startNatkit = (host, args = SIIT, program = NATKIT) =>
  host.start([...program, ...args]).prints(/ ready: /);

/** Returns the line that tells how it went. */
export async function reload(service) {
  const before = service.stderr.length;
  service.signal("SIGHUP");
  return await eventually(() => /reload(ed| failed).*/.exec(service.stderr.slice(before))?.[0]);
}

/** Starts Debian's TAYGA with these lines of configuration, and routes these prefixes to it. */
export async function startTayga(host, lines, routes) {
  const file = host.lab.files.file("tayga.conf", ["tun-device tayga0", ...lines, ""].join("\n"));
  host.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
  host.must(["tayga", "-c", file, "--mktun"]);
  host.must(
    ["ip link set tayga0 up", ...routes.map((route) => `ip route add ${route} dev tayga0`)].join("\n"),
  );
  const tayga = host.start(["tayga", "-c", file, "--nodetach"]);
  // NO-CARRIER stays until the kernel has started the device's queue.
  await eventually(() => /<(?!NO-CARRIER).*LOWER_UP/.test(host.must("ip link show tayga0")));
  return tayga;
}
