// An IPv6-only host behind a NAT64, and the programs that tell it so.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import ipaddr from "ipaddr.js";
import { eventually } from "../support/child.ts";
import { NATKIT, ROOT } from "../support/cli.ts";
import { concat, u16, u32 } from "../support/packets.ts";
import { buildLab, PREFIX, startTayga } from "./topologies.ts";
import { assertPings, assertTransfers } from "./traffic.ts";

export const SERVER = "198.51.100.2";
export const ROUTER = "2001:db8:6::1";

export const bytesOf = (address) => ipaddr.parse(address).toByteArray();

/** RFC 8781 section 4. */
export function pref64(prefix, seconds, code = undefined) {
  const [address, length] = prefix.split("/");
  code ??= { 96: 0, 64: 1, 56: 2, 48: 3, 40: 4, 32: 5 }[length];
  return [38, 2, ...u16(seconds / 8 << 3 | code), ...bytesOf(address).slice(0, 12)];
}
export const rdnss = (
  seconds,
  ...servers
) => [25, 1 + 2 * servers.length, 0, 0, ...u32(seconds), ...servers.flatMap(bytesOf)];
export const mtuOption = (mtu) => [5, 1, 0, 0, ...u32(mtu)];
export const advertisement = (...options) =>
  concat([134, 0, 0, 0, 64, 0], u16(1800), new Uint8Array(8), ...options);

const ADVERTISER = `
import socket, sys
device, message, hops, waits = sys.argv[1:]
s = socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58)
s.setsockopt(41, socket.IPV6_MULTICAST_HOPS, int(hops))
s.setsockopt(41, socket.IPV6_RECVHOPLIMIT, 1)
print("listening", flush=True)
while waits == "true":
    data, control, _, _ = s.recvmsg(1500, 64)
    if data[0] == 133 and control[0][2][0] == 255: break
s.sendto(bytes.fromhex(message), ("ff02::1", 0, 0, socket.if_nametoindex(device)))`;

const advertiser = (
  options,
  { device = "lan", hops = 255 },
  waits,
) => ["python3", "-c", ADVERTISER, device, advertisement(...options).toHex(), `${hops}`, `${waits}`];

/** radvd has had PREF64 only since 2.20. */
export const advertise = (router, options, how = {}) => router.must(advertiser(options, how, false));
export const advertiseWhenAsked = (router, options, how = {}) =>
  router.start(advertiser(options, how, true)).prints(/listening/);

const WIRE = `
import fcntl, os, select, struct
ends = [os.open("/dev/net/tun", os.O_RDWR) for _ in range(2)]
for end, name in zip(ends, [b"ppp0", b"ppp1"]): fcntl.ioctl(end, 0x400454ca, struct.pack("16sH22x", name, 0x1001))
print("joined", flush=True)
while True:
    for end in select.select(ends, [], [])[0]:
        try: os.write(ends[1 - ends.index(end)], os.read(end, 65535))
        except OSError: pass`;

/** Joins ppp0 on the host to ppp1 on the router, with no link layer, and routes 2001:db8:7::/64 to the host. */
export async function linkPointToPoint({ customer: host, router }) {
  await router.start(["python3", "-c", WIRE]).prints(/joined/);
  router.must(
    `ip link set ppp0 netns ${host.namespace}; ip link set ppp1 up mtu 1400; ip route add 2001:db8:7::/64 dev ppp1`,
  );
  host.must("ip link set ppp0 up mtu 1400; ip address add 2001:db8:7::10/64 dev ppp0");
}

/** host -- router -- server. The host has no route yet, and its kernel sends no solicitations. */
export const clatLab = ({ address = "2001:db8:6::10/64" } = {}) =>
  buildLab(async (lab) => {
    const [host, router, server] = ["host", "router", "server"].map((name) => lab.host(name));
    host.sysctl({
      "ipv6/conf/default/router_solicitations": 0,
      "ipv6/conf/default/router_solicitation_delay": 0,
    });
    router.sysctl({ "ipv6/conf/all/forwarding": 1 });
    lab.link([host, "eth0", address], [router, "lan", `${ROUTER}/64`]);
    lab.link([server, "eth0", `${SERVER}/24`], [router, "wan", "198.51.100.1/24"]);
    host.sysctl({ "ipv6/conf/eth0/accept_dad": 1, "ipv6/neigh/eth0/retrans_time_ms": 100 });
    server.must("ip route add default via 198.51.100.1");
    router.must(`ip route add default via ${SERVER}`);
    for (const end of [host, router]) {
      await eventually(() => /^(eth0|lan)@.* UP .*fe80::\w+:/m.test(end.must("ip -br address")));
    }
    return { customer: host, router, server };
  });

export const startTaygaNat64 = (router) =>
  startTayga(router, [`prefix ${PREFIX}`, "ipv4-addr 203.0.113.1", "dynamic-pool 203.0.113.0/24"], [
    PREFIX,
    "203.0.113.0/24",
  ]);

export function startRadvd(router, lines) {
  const file = router.lab.files.file("radvd.conf", `interface lan { AdvSendAdvert on; ${lines} };\n`);
  return router.start(["radvd", "-n", "-m", "stderr", "-C", file, "-p", `${file}.pid`]).prints(/started/);
}

/** Unbound with the shipped example. It holds ipv4only.arpa itself, and may ask nobody. */
export function startUnbound(router, prefix, { listen = ROUTER, ttl = 1 } = {}) {
  const { files } = router.lab;
  const example = readFileSync(join(ROOT, "examples/unbound-dns64.conf"), "utf8")
    .replace("64:ff9b::/96", prefix).replace(`interface: ${ROUTER}`, `interface: ${listen}`);
  const zone = files.file(
    "ipv4only.zone",
    ["@ SOA ns. root. 1 1 1 1 1", "@ A 192.0.0.170", "@ A 192.0.0.171"]
      .reduce((text, line) => `${text}${line}\n`, `$ORIGIN ipv4only.arpa.\n$TTL ${ttl}\n`),
  );
  const file = files.file(
    "unbound.conf",
    `${example}
    access-control: fe80::/10 allow
    username: ""
    chroot: ""
    pidfile: ""
    use-syslog: no
    do-not-query-address: 0.0.0.0/0
    do-not-query-address: ::/0
auth-zone:
    name: ipv4only.arpa
    zonefile: ${zone}
    for-downstream: no\n`,
  );
  return router.start(["unbound", "-d", "-c", file]).prints(/start of service/);
}

/** Starts a CLAT that sees `resolvers` as its resolv.conf, and never this machine's. */
export function launchClat(host, args = [], resolvers = "") {
  const file = host.lab.files.file("resolv.conf", resolvers);
  const isolated = ["sh", "-ec", 'mount --bind "$0" /etc/resolv.conf; exec "$@"', file];
  return host.start([...isolated, ...NATKIT, "xlat", "clat", "--workers", "1", ...args]);
}

export const startClat = (...args) => launchClat(...args).prints(/ ready: /);

export const statusOf = (lab, { pid }) => lab.services().find((service) => service.pid === pid);

/** Does something, and waits for the CLAT to log a matching line after it. */
export async function logsAfter(clat, action, pattern) {
  const log = clat.mark(["stderr"]);
  await action();
  await log.prints(pattern);
}

export const toServer = (lab, client = lab.customer) => ({
  client,
  target: SERVER,
  server: lab.server,
  address: SERVER,
});

/** One datagram there and back, in fragments both ways. */
const UDP_ECHO = `
import os, socket, sys
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.settimeout(20)
if sys.argv[1] == "server":
    s.bind(("${SERVER}", 7))
    print("listening", flush=True)
    s.sendto(*s.recvfrom(9000))
else:
    data = os.urandom(5000)
    s.sendto(data, ("${SERVER}", 7))
    assert s.recv(9000) == data`;

/** `patience` is traceroute's. By default it does not wait for the hops that TAYGA leaves silent. */
export async function assertCarriesEverything(way, patience = "-w 5,0,200") {
  assertPings(way);
  const trace = way.client.must(`traceroute -n -q 1 ${patience} -m 12 ${SERVER}`);
  assert.match(trace, /192\.0\.0\.8 .*\d {2}198\.51\.100\.2 /s);
  await assertTransfers(way, 1 << 20);
  await way.server.start(["python3", "-c", UDP_ECHO, "server"]).prints(/listening/);
  way.client.must(["python3", "-c", UDP_ECHO, "client"]);
  return trace;
}

/** All that a CLAT may change, without the counters and lifetimes that change by themselves. */
export const hostState = (host) =>
  host.must(
    `ip -br address; ip -4 route; ip -6 route | sed 's/ expires [0-9]*sec//'; ip neigh show proxy; nft list ruleset
    cd /proc/sys/net; grep . ipv4/ip_forward ipv[46]/conf/*/*forwarding ipv6/conf/*/accept_ra ipv6/conf/*/proxy_ndp ipv6/neigh/*/proxy_delay`,
  );
