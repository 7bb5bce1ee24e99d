// Homes behind real nftables set-ups, all joined to one "internet" host that runs the STUN servers.
import { eventually } from "../support/child.ts";
import { buildLab } from "./topologies.ts";

/** The two addresses of each server. */
export const SERVERS = {
  natkit: ["198.51.100.1", "198.51.100.2"],
  coturn: ["198.51.100.3", "198.51.100.4"],
  stund: ["198.51.100.5", "198.51.100.6"],
  spare: ["198.51.100.7", "198.51.100.8"],
};
export const SERVER6 = ["2001:db8:5::1", "2001:db8:5::2"];

const chain = (name, type, hook, priority, rules) =>
  `chain ${name} { type ${type} hook ${hook} priority ${priority}; ${rules}\n}`;
const outbound = (rules) => chain("outbound", "nat", "postrouting", 100, rules);
const inbound = (rules) => chain("inbound", "nat", "prerouting", -100, rules);
const forward = (rules) => chain("through", "filter", "forward", 0, rules);
/** As on any home router. Without it, a refused packet would leave a conntrack entry that holds the port. */
const CLOSED = chain("own", "filter", "input", 0, "iifname wan meta l4proto udp drop");
const MASQUERADE = outbound("oifname wan meta nfproto ipv4 masquerade");

/** The port ranges of PSID 52, of length 8 and offset 6. */
const PORT_SET = Array.from({ length: 63 }, (_, index) => (index + 1) * 1024 + 52 * 4);

/** Each gives a router's rules, from its outside address and its client's address. */
export const ROUTERS = {
  open: () => [],
  blocked: () => [MASQUERADE, forward("meta l4proto udp drop")],
  firewall: () => [forward("iifname wan ct state new drop")],
  fullCone: (wan, client) => [
    outbound(`ip saddr ${client} snat ip to ${wan}`),
    inbound(`ip daddr ${wan} meta l4proto udp dnat ip to ${client}`),
  ],
  restrictedCone: (_, client) => [
    "set contacted { type ipv4_addr . inet_service; flags dynamic, timeout; timeout 60s; }",
    forward("iifname lan meta l4proto udp update @contacted { ip daddr . udp sport }"),
    inbound(`iifname wan ip saddr . udp dport @contacted dnat ip to ${client}`),
    MASQUERADE,
    CLOSED,
  ],
  portRestrictedCone: () => [MASQUERADE, CLOSED],
  symmetric: () => [outbound("oifname wan masquerade fully-random"), CLOSED],
  portSet: (wan) => [
    ...PORT_SET.map((first, index) =>
      `chain range${index} { meta l4proto udp snat ip to ${wan}:${first}-${first + 3}\n}`
    ),
    outbound(
      `oifname wan meta l4proto udp jhash udp sport mod 63 vmap { ${
        PORT_SET.map((_, index) => `${index}: goto range${index}`)
      } }`,
    ),
    CLOSED,
  ],
  /** Rewrites the address in MAPPED-ADDRESS, where natkit's server puts it, to 192.168.1.2. */
  alg: (
    wan,
  ) => [
    MASQUERADE,
    CLOSED,
    forward(
      `iifname wan udp sport 3478 @th,384,32 ${
        wan.split(".").reduce((sum, part) => sum * 256 + +part, 0)
      } @th,384,32 set 0xc0a80102`,
    ),
  ],
};

export function applyRules(host, rules) {
  host.must([
    "nft",
    "-f",
    host.lab.files.file("rules.nft", `flush ruleset\ntable inet lab {\n${rules.join("\n")}\n}\n`),
  ]);
}

/** Loses a tenth of the packets in each direction. */
export const LOSS = ["input", "output"].map((hook) =>
  chain(`lose_${hook}`, "filter", hook, 0, "meta l4proto udp numgen random mod 10 0 counter drop")
);

function addRouter(lab, name, [upstream, device, gateway], wan, rules) {
  const router = lab.host(name);
  lab.link([router, "wan", `${wan}/30`], [upstream, device, `${gateway}/30`]);
  router.must(`ip route add default via ${gateway}; echo 1 > /proc/sys/net/ipv4/ip_forward`);
  applyRules(router, rules);
  return router;
}

/** `kind` is a key of ROUTERS, or `double`. `address` is what servers should see. */
function addHome(lab, internet, kind, index) {
  const [gateway, wan] = [1, 2].map((host) => `203.0.113.${index * 4 + host}`);
  const isRouted = kind === "open" || kind === "firewall";
  const lan = (host) => isRouted ? `192.0.2.${index * 4 + host}` : `192.168.1.${host}`;
  const uplink = [internet, `home${index}`, gateway];
  const carrier = kind === "double" &&
    addRouter(lab, `carrier${index}`, uplink, wan, ROUTERS.portRestrictedCone());
  const router = carrier
    ? addRouter(
      lab,
      `router${index}`,
      [carrier, "lan", "100.64.0.1"],
      "100.64.0.2",
      ROUTERS.portRestrictedCone(),
    )
    : addRouter(lab, `router${index}`, uplink, wan, ROUTERS[kind](wan, lan(2)));
  const client = lab.host(`client${index}`);
  lab.link([client, "eth0", `${lan(2)}/30`], [router, "lan", `${lan(1)}/30`]);
  client.must(`ip route add default via ${lan(1)}`);
  if (isRouted) internet.must(`ip route add ${lan(2)} via ${wan}`);
  return { client, router, index, local: lan(2), address: isRouted ? lan(2) : wan };
}

/** Gives a home routed IPv6 beside its IPv4, and returns the client's address. */
export function addIpv6({ internet }, { client, router, index }) {
  const [outside, inside] = [`2001:db8:a${index}`, `2001:db8:b${index}`];
  internet.must(
    `ip address add ${outside}::1/64 dev home${index}; ip route add ${inside}::/64 via ${outside}::2`,
  );
  router.must(`echo 1 > /proc/sys/net/ipv6/conf/all/forwarding; ip address add ${outside}::2/64 dev wan
    ip address add ${inside}::1/64 dev lan; ip route add default via ${outside}::1`);
  client.must(`ip address add ${inside}::2/64 dev eth0; ip route add default via ${inside}::1`);
  return `${inside}::2`;
}

export const natLab = (kinds) =>
  buildLab((lab) => {
    const internet = lab.host("internet");
    internet.must(
      [...Object.values(SERVERS).flat(), ...SERVER6].map((address) => `ip address add ${address} dev lo`)
        .join("\n"),
    );
    return {
      internet,
      homes: Object.fromEntries(kinds.map((kind, index) => [kind, addHome(lab, internet, kind, index)])),
    };
  });

const socketsOn = (flags) => (host, ...endpoints) =>
  eventually(() => {
    const listed = host.must(["ss", flags]);
    return endpoints.every((endpoint) => listed.includes(`${endpoint} `));
  }, () => `sockets on ${endpoints}`);

export const listensOn = socketsOn("-Hlun");
export const acceptsOn = socketsOn("-Hltn");

/** The probe's tests wait for 30% to 55% of its timeout. With this one, each outlasts a server's pause of 2 seconds. */
export const PATIENT = ["--timeout", "7"];

const cornersOf = (addresses) => addresses.flatMap((address) => [`${address}:3478`, `${address}:3479`]);

export function startCoturn(host, flags = ["--no-auth", "--no-tls"]) {
  const own = (name) => host.lab.files.file(`coturn-${name}`);
  const addresses = SERVERS.coturn.map((address) => `--listening-ip=${address}`);
  const files = [`--pidfile=${own("pid")}`, `--userdb=${own("db")}`, "--log-file=stdout"];
  host.start([
    "turnserver",
    "-n",
    "--stun-only",
    "--no-cli",
    "--no-dtls",
    "--relay-threads=1",
    ...addresses,
    ...files,
    ...flags,
  ]);
  return listensOn(host, ...cornersOf(SERVERS.coturn));
}

export function startStund(host) {
  host.start(["stund", "-h", SERVERS.stund[0], "-a", SERVERS.stund[1]]);
  return listensOn(host, ...cornersOf(SERVERS.stund));
}

export const OWN_SERVER = ["stun", "server", "--listen", SERVERS.natkit[0], "--alternate", SERVERS.natkit[1]];

/** Runs a program in the background to its end, so that several can run at once. */
export async function finish(host, command) {
  const child = host.start(command);
  await child.ends();
  return child;
}
