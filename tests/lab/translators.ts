// Every xlat service in a lab, run as its example unit would run it, for the fault tests and the soak. A site has:
//   services    Each with its host, unit, arguments and `uplink`. `state` is the file that it keeps. `forgets` is
//               set if a crash may cost TCP connections.
//   client, target, server    Who sends to what address, and who answers.
//   outside     An address by which the server can flood the site.
//   renumber()  Changes an address of the services' hosts. `renumberingBreaks` is set if TCP cannot outlast that.
import assert from "node:assert/strict";
import { join } from "node:path";
import { surveyServices } from "../../lib/service/control_client.ts";
import { asUnit } from "../faults/support.ts";
import { eventually } from "../support/child.ts";
import { ROOT } from "../support/cli.ts";
import { advertisement, clatLab, pref64, SERVER } from "./clat.ts";
import { FAR, GATEWAY4, nat64Lab, POOL } from "./nat64.ts";
import { BR, python, SHARED, softwireLab, TYPES } from "./softwire.ts";
import { directLab, HOST4, HOST6, PREFIX, SIIT } from "./topologies.ts";

export const loadPeer = (...words) => ["python3", join(ROOT, "tests/lab/load_peer.py"), ...words.map(String)];

export const MOST_OF_A_HOST = 2000;

/** `napt` has more flags for those that translate ports. */
export function launch({ host, unit, args, state }, { env = [], napt = "" } = {}) {
  const limits = state?.endsWith(".napt") ? ` --max-sessions-per-host ${MOST_OF_A_HOST}${napt}` : "";
  // So that even a slow flood fills the table.
  const patience = ["nat64", "br", "ce", "nat44"].includes(unit) ? " --fragment-timeout 60" : "";
  const resolvers = host.lab.files.file("resolv.conf", "");
  return host.start([
    ...["sh", "-ec", 'mount --bind "$0" /etc/resolv.conf; exec "$@" >&2', resolvers],
    ...asUnit(host.lab, `natkit-${unit}.service`, env),
    ...(args + limits + patience).split(" "),
  ]).prints(/\bready: /);
}

/** Straight from its control socket, which is far cheaper than running `status`. */
export const statusOf = ({ host, tun }) =>
  eventually(async () => {
    const { replies } = await surveyServices(10_000, [host.lab.env.NATKIT_RUN_DIR]);
    return replies.find(({ status }) => status.name === tun)?.status;
  });

const service = (host, uplink, tun, words, more = {}) => ({
  host,
  uplink,
  tun,
  unit: words.split(" ")[0],
  args: `xlat ${words} --tun ${tun} --workers 1`,
  datapath: words.includes("userspace") ? "userspace" : "kernel",
  ...more,
});

const withSessions = (tun) => ({ state: `sessions-${tun}.napt`, forgets: true });

const move = (host, device, from, to) =>
  host.must(`ip address delete ${from} dev ${device}; ip address add ${to} dev ${device}`);

const siit = ({ host6, gateway, host4 }) => ({
  services: [service(gateway, "lan4", "siit", SIIT.slice(1).join(" "))],
  client: host6,
  target: HOST4.translated,
  server: host4,
  outside: HOST6.translated,
  renumber() {
    move(gateway, "lan4", "198.51.100.1/24", "198.51.100.3/24");
    host4.must("ip route replace default via 198.51.100.3");
  },
});

const nat64 = (words, outside) => ({ host6, gateway, far }) => ({
  services: [service(gateway, "wan", "nat64", `nat64 ${words}`, withSessions("nat64"))],
  client: host6,
  target: FAR.translated,
  server: far,
  outside,
  renumberingBreaks: outside === GATEWAY4,
  renumber() {
    if (outside === GATEWAY4) this.outside = "11.0.0.3";
    move(gateway, "wan", `${GATEWAY4}/24`, "11.0.0.3/24");
    gateway.must("ip route add default via 11.0.0.2");
  },
});

function clatAndTayga({ customer, router, server, files, env }) {
  const lines = [
    "tun-device tayga",
    "ipv4-addr 203.0.113.1",
    "dynamic-pool 203.0.113.0/24",
    `prefix ${PREFIX}`,
  ]
    .concat(`data-dir ${env.NATKIT_STATE_DIR}`, "workers 1", "tun-up yes")
    .concat(`tun-route ${PREFIX}`, "tun-route 203.0.113.0/24");
  const args = `xlat tayga --stdout -c ${files.file("tayga.conf", lines.join("\n"))}`;
  router.sysctl({ "ipv4/ip_forward": 1 });
  router.must("ip address add fe80::1/64 dev lan nodad; ip address add fe80::bad/64 dev lan nodad");
  const offer = (prefix) => advertisement(pref64(prefix, 600));
  router.start(loadPeer("advertise", "lan", "fe80::1", offer(PREFIX).toHex(), 4, 3600));
  const stranger = offer("2001:db8:bad::/96").fill(0, 6, 8).toHex();
  return {
    services: [
      {
        host: router,
        uplink: "wan",
        tun: "tayga",
        unit: "tayga",
        args,
        datapath: "userspace",
        state: "dynamic.map",
      },
      service(customer, "eth0", "clat", "clat"),
    ],
    client: customer,
    target: SERVER,
    server,
    outside: "203.0.113.128",
    flood: (rate, seconds) =>
      router.start(loadPeer("advertise", "lan", "fe80::bad", stranger, rate, seconds, "varies")),
    renumber: () =>
      customer.must(
        "ip address add 2001:db8:6::11/64 dev eth0 nodad; ip address delete 2001:db8:6::10/64 dev eth0",
      ),
  };
}

const softwire = ({ br, host4, customers: [{ ce, lan }] }, provider, customer, more = {}) => ({
  services: [
    service(br, "out", "provider", provider, more),
    service(ce, "wan", "ce", customer, { ...withSessions("ce"), ...more }),
  ],
  client: lan,
  target: HOST4.own,
  server: host4,
  outside: SHARED,
});

function mapT(lab) {
  const { core, customers: [customer] } = lab;
  const { provider, customer: edge } = TYPES["map-t"];
  return {
    ...softwire(lab, provider(), edge(customer)),
    // The prefix is no longer routed to the CE, but on its link.
    renumber() {
      customer.ce.must("ip address add 2001:db8:12:3400::2/64 dev wan");
      core.must(`ip route delete ${customer.pd}; ip address add 2001:db8:12:3400::1/64 dev ce0`);
    },
  };
}

/** The relay reads the server's file, so they must have one `clock`. */
async function leasedLw4o6(lab, clock = undefined) {
  const { core, customers: [{ ce, pd }], env } = lab;
  const leases = join(env.NATKIT_RUN_DIR, "leases.sqlite");
  core.must(`ip route delete ${pd}`);
  await eventually(() => core.must("ip -6 address show dev ce0").includes("fe80"));
  await launch({
    host: core,
    unit: "dhcp-server",
    args:
      `dhcp server --interface ce0 --preference 255 --prefix-pool ${pd},length=56 --route-prefixes --type lw4o6 ` +
      `--br ${BR} --shared-pool ${SHARED},psid-length=6 --dhcp4o6-server 2001:db8:a000::1 --lease-file ${leases}`,
  }, clock);
  return {
    ...softwire(lab, `br --type lw4o6 --br ${BR} --leases ${leases}`, "ce --uplink wan"),
    renumber: () => move(ce, "wan", "2001:db8:a000::2/64", "2001:db8:a000::3/64"),
  };
}

function nat44(lab) {
  const { core, customers: [{ ce, internal, addIpv4 }] } = lab;
  const { provider, customer } = TYPES.nat44;
  addIpv4();
  return {
    ...softwire(lab, provider(), customer(), { datapath: "userspace" }),
    // DHCP must pass outside the port set, both ways.
    async renewLease() {
      await core.start(python("reflect", 67)).prints(/listening/);
      assert.equal(ce.must(loadPeer("ask", "172.16.0.1", 67, 68)).trim(), "68");
    },
    renumberingBreaks: true,
    renumber() {
      core.must("ip route add 10.0.18.54 dev ce0");
      move(ce, "wan", `${internal}/32`, "10.0.18.54/32");
      ce.must("ip route add default via 172.16.0.1 dev wan onlink");
    },
  };
}

export const SITES = [
  { name: "siit", lab: directLab, describe: siit },
  { name: "nat64", lab: nat64Lab, describe: nat64(`--pool ${POOL}`, POOL) },
  { name: "nat64-own-address", lab: nat64Lab, describe: nat64("--datapath userspace", GATEWAY4) },
  { name: "clat-tayga", lab: clatLab, describe: clatAndTayga },
  { name: "map-t", lab: softwireLab, describe: mapT },
  { name: "leased-lw4o6", lab: softwireLab, describe: leasedLw4o6 },
  { name: "nat44", lab: softwireLab, describe: nat44 },
];

/** One TCP connection and one UDP flow through a site, whose server must be running `echo`. */
export class SteadyTraffic {
  constructor({ client, target }, seconds = 0.1) {
    this.open = () => this.peer = client.start(loadPeer("steady", target, seconds));
    this.open();
  }

  /** Waits for new echoes three times, since some may have been unread in the pipe, and one on its way. */
  async #echoes(isEnough) {
    for (let round = 0; round < 3; round++) {
      const from = this.peer.stdout.length;
      await eventually(
        () => isEnough((letter) => this.peer.stdout.includes(letter, from)),
        () => `echoes after "${this.peer.stdout.slice(-40)}" ${this.peer.stderr}`,
      );
    }
  }

  async goesOn() {
    const isBroken = () => this.peer.stdout.includes("x");
    await this.#echoes((has) => isBroken() || (has("t") && has("u")));
    if (isBroken()) throw new Error("the TCP connection broke");
  }

  udpGoesOn() {
    return this.#echoes((has) => has("u"));
  }

  /** The UDP flow goes on, and a new connection works. */
  async resumes() {
    await this.udpGoesOn();
    await this.peer.signal("SIGKILL").ends();
    this.open();
    await this.goesOn();
  }
}

/** Floods a site from both sides, and returns the senders. */
export const flood = ({ client, target, server, outside, flood }, rate, seconds) => [
  client.start(loadPeer("flood", target, rate, seconds)),
  server.start(loadPeer("flood", outside, rate, seconds)),
  ...flood ? [flood(rate / 4, seconds)] : [],
];
