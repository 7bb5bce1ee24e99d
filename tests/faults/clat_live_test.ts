import assert from "node:assert/strict";
import { clatLab, launchClat, logsAfter, ROUTER, SERVER, startClat, startTaygaNat64 } from "../lab/clat.ts";
import { PREFIX } from "../lab/topologies.ts";
import { SteadyTraffic } from "../lab/translators.ts";
import { eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

/** Sends a byte on its one connection at each SIGUSR1, and then echoes. */
const NUDGING_ECHO = `
import signal, socket
listener = socket.create_server(("", 7))
print("listening", flush=True)
# A client may give up on a connection just as it opens.
while not (stream := listener.accept()[0]).recv(1, socket.MSG_PEEK): pass
signal.signal(signal.SIGUSR1, lambda *_: stream.send(b"t"))
while True: stream.send(stream.recv(100))`;

testNeeding(
  ["root", "python3", "nft", "tayga"],
  "a CLAT's connection outlasts the test of its address, and SIGKILL during that",
  async () => {
    await using lab = await clatLab();
    const { customer: host, router, server } = lab;
    const args = ["--prefix", PREFIX];
    host.must(`ip -6 route add default via ${ROUTER}`);
    const [first, echo] = await Promise.all([
      startClat(host, args),
      server.start(["python3", "-c", NUDGING_ECHO]).prints(/listening/),
      startTaygaNat64(router),
    ]);
    const { peer } = new SteadyTraffic({ client: host, target: SERVER });
    await peer.prints(/tt/);
    const [, address] = /ipv6Addr=(\S+)/.exec(first.stderr);
    await first.signal("SIGKILL").ends();

    // The test ends only when the CLAT cannot see it, so the address is the host's own for as long as we like.
    host.sysctl({ "ipv6/conf/eth0/dad_transmits": 250, "ipv6/neigh/eth0/retrans_time_ms": 400 });
    const second = await launchClat(host, args).prints(/probing/);
    second.signal("SIGSTOP");
    host.sysctl({ "ipv6/conf/eth0/dad_transmits": 1, "ipv6/neigh/eth0/retrans_time_ms": 1 });
    await eventually(() => host.must("ip address show dev eth0 -tentative").includes(address));
    host.sysctl({ "ipv6/neigh/eth0/retrans_time_ms": 100 });
    host.must([
      "nft",
      "table ip6 watch { chain in { type filter hook input priority 0; tcp sport 7 counter; }; }",
    ]);
    await eventually(() => {
      echo.signal("SIGUSR1");
      return /packets [1-9]/.test(host.must("nft list chain ip6 watch in"));
    });
    await second.signal("SIGKILL").ends();

    const third = await startClat(host, args);
    assert.match(third.stderr, / ready: .*active/);
    const from = peer.stdout.length;
    await eventually(() => peer.stdout.includes("x") || peer.stdout.slice(from).includes("ttt"));
    assert.doesNotMatch(peer.stdout, /x/);
    await eventually(() => !host.must("ip -6 rule").includes(address));
  },
);

const LISTENER = `
import socket
stream = socket.create_connection(("${SERVER}", 7))
stream.send(b"t")
stream.recv(1)
print("connected", flush=True)
while True: print(stream.recv(1).decode(), end="", flush=True)`;

testNeeding(
  ["root", "python3", "nft", "tayga"],
  "a LAN's idle connection outlasts a restart and a lost carrier, but not a new address or standby",
  async () => {
    await using lab = await clatLab();
    const { customer: host, router, server } = lab;
    const client = lab.host("client");
    lab.link([client, "eth0", "192.168.1.2/24"], [host, "lan", "192.168.1.1/24"]);
    client.must("ip route add default via 192.168.1.1");
    host.must(`ip -6 route add default via ${ROUTER}`);
    host.sysctl({ "ipv4/ip_forward": 1 });
    router.sysctl({ "ipv6/conf/lan/keep_addr_on_down": 1 });
    const start = () => launchClat(host, ["--prefix", PREFIX]).prints(/active: /);
    const [first, echo] = await Promise.all([
      start(),
      server.start(["python3", "-c", NUDGING_ECHO]).prints(/listening/),
      startTaygaNat64(router),
    ]);
    const peer = await client.start(["python3", "-c", LISTENER]).prints(/connected/);
    const hearsFarEnd = async () => {
      const from = peer.stdout.length;
      await eventually(() => echo.signal("SIGUSR1") && peer.stdout.length > from);
    };
    const tracked = () => host.must(onThisRuntime("tests/faults/tracked_sources.ts"));

    await first.signal("SIGTERM").ends();
    const clat = await start();
    await logsAfter(clat, () => router.must("ip link set lan down"), /waiting: /);
    await logsAfter(clat, () => router.must("ip link set lan up"), /active: /);
    assert.match(tracked(), /192.168.1.2/);
    await hearsFarEnd();

    // A late segment from either end would be tracked anew.
    const mute = "table ip mute { chain out { type filter hook output priority 0; ip protocol tcp drop; }; }";
    for (const end of [server, client]) end.must(["nft", mute]);
    await logsAfter(clat, () => host.must("ip address add 192.0.0.4/32 dev lo"), /ipv4Addr=192.0.0.[^4]/);
    assert.equal(tracked(), "");

    await eventually(() => {
      client.must(["bash", "-c", `echo >/dev/udp/${SERVER}/9`]);
      return tracked().includes("192.168.1.2");
    });
    await logsAfter(clat, () => host.must("ip route add default via 192.168.1.2"), /standby: /);
    assert.equal(tracked(), "");
  },
);
