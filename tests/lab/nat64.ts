import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/cli.ts";
import { buildLab, HOST6 } from "./topologies.ts";

/** The well-known prefix carries only global addresses, so the far side has some. They never leave the lab. */
export const FAR = { own: "11.0.1.2", alternate: "11.0.1.3", translated: "64:ff9b::11.0.1.2" };
export const GATEWAY4 = "11.0.0.1";
/** On the uplink's own subnet, so that it is reached by proxy ARP. */
export const POOL = "11.0.0.64";

/** host6 -- gateway -- router -- far. The uplink has both families, and the gateway's default route. */
export const nat64Lab = () =>
  buildLab((lab) => {
    const [host6, gateway, router, far] = ["host6", "gateway", "router", "far"].map((name) => lab.host(name));
    lab.link([host6, "eth0", `${HOST6.own}/64`], [gateway, "lan", "2001:db8:6::1/64"]);
    lab.link([router, "near", "11.0.0.2/24"], [gateway, "wan", `${GATEWAY4}/24`]);
    lab.link([far, "eth0", `${FAR.own}/24`], [router, "beyond", "11.0.1.1/24"], { mtu: 1400 });
    router.sysctl({ "ipv4/ip_forward": 1 });
    gateway.sysctl({ "ipv4/neigh/wan/proxy_delay": 0 });
    host6.must("ip -6 route add default via 2001:db8:6::1");
    gateway.must("ip route add default via 11.0.0.2; ip address add 2001:db8:5::1/64 dev wan");
    router.must("ip address add 2001:db8:5::2/64 dev near; ip -6 route add default via 2001:db8:5::1");
    far.must(`ip address add ${FAR.alternate}/24 dev eth0; ip route add default via 11.0.1.1 advmss 1460`);
    return {
      host6,
      gateway,
      router,
      far,
      out: { client: host6, target: FAR.translated, server: far, address: FAR.own },
    };
  });

/** Runs the example Unbound on the gateway, and returns a function that makes a command on host6 use it. */
export async function startDns64(lab) {
  const records = [`far.example.com,${FAR.own}`, "ipv4only.arpa,192.0.0.170"].map((record) =>
    `--host-record=${record}`
  );
  const flags = ["-d", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/", "--auth-ttl=60"];
  const configuration = [
    readFileSync(join(ROOT, "examples/unbound-dns64.conf"), "utf8"),
    `username: ""\nchroot: ""\npidfile: ""\nuse-syslog: no\nforward-zone:\nname: "."\nforward-addr: ${FAR.own}\n`,
  ];
  await Promise.all([
    lab.far.start(["dnsmasq", ...flags, ...records]).prints(/started/),
    lab.gateway.start(["unbound", "-d", "-c", lab.files.file("unbound.conf", configuration.join(""))]).prints(
      /start of service/,
    ),
  ]);
  // `ip netns exec` gives each command mounts of its own.
  const resolver = lab.files.file("resolv.conf", "nameserver 2001:db8:6::1\n");
  return (
    ...command
  ) => ["sh", "-ec", `mount --bind ${resolver} /etc/resolv.conf; exec "$@"`, "sh", ...command];
}
