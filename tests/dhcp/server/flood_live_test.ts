import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { hasLinkLocal } from "../../lab/dhcp.ts";
import { statusOf } from "../../lab/softwire.ts";
import { eventually } from "../../support/child.ts";
import { testNeeding } from "../../support/needs.ts";
import { SERVER_ADDRESS, serverLab, startServer } from "./lab.ts";
import { iaPd, option, read, relayed, v4, v6 } from "./messages.ts";

/** Sends each `ADDRESS,COUNT,HEX`, and then prints what comes to the ports of clients and relays. */
const SEND = `
import select, socket, sys
ports = [socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(2)]
for port, number in zip(ports, (546, 547)):
    port.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    port.bind(("", number))
for address, count, message in (word.split(",") for word in sys.argv[1:]):
    for _ in range(int(count)):
        ports[0].sendto(bytes.fromhex(message), (address, 547, 0, socket.if_nametoindex("uplink")))
print("sent", flush=True)
while True:
    for port in select.select(ports, [], [])[0]:
        print(port.recv(65535).hex(), flush=True)`;
const GROUP = "ff02::1:2";

testNeeding(["root", "python3"], "renewals are answered after a flood has filled the queue", async () => {
  await using lab = await serverLab();
  const { access, provider } = lab;
  await eventually(() => hasLinkLocal(access, "uplink") && hasLinkLocal(provider, "access0"));
  const server = await startServer(
    lab,
    "--prefix-pool 2001:db8:100::/40,length=56 --rapid-commit --shared-pool 192.0.2.0/24,psid-length=6",
  );
  const counters = () => statusOf(lab, "access0").counters;
  const send = (...batches) => access.start(["python3", "-c", SEND, ...batches.map(String)]).prints(/sent/);
  const answers = async (sender, count) => {
    const lines = () => sender.stdout.split("\n").slice(1, -1);
    await eventually(() => lines().length >= count, () => `${count} answers in ${sender.stdout}`);
    await sender.signal("SIGKILL").ends();
    return lines().map((line) => read(line));
  };

  // What is cut short must reach the server too, once, to be counted.
  const share = { address: "192.0.2.0", ports: [0, 6, 1], server: "192.0.0.8" };
  const whole = relayed(v4("request", 2, share));
  const cuts = [0, 1, 35, 38, 39, 45, 60].map((bytes) => whole.slice(0, 2 * bytes));
  const [{ prefix, options }] = (await answers(
    await send(
      ...cuts.flatMap((cut) => [[GROUP, 1, cut], [SERVER_ADDRESS, 1, cut]]),
      [GROUP, 1, v6("solicit", 1, iaPd(), option(14))],
      [SERVER_ADDRESS, 1, whole],
    ),
    2,
  )).filter(({ prefix }) => prefix);
  await eventually(() => counters().dropMalformed === 2 * cuts.length);

  const renew = v6("renew", 1, option(2, options[2]), iaPd(prefix));
  const renewShare = v4("request", 2, { ciaddr: share.address, ports: share.ports, asks: [90] });
  const byRelays = (message) =>
    [1, 2, 3].reduce((inner) => relayed(inner, undefined, option(18, "05").repeat(5)), message);
  const renewals = [
    [GROUP, 1, renew],
    [GROUP, 1, v6("rebind", 1, iaPd(prefix))],
    [GROUP, 1, renewShare],
    [GROUP, 1, relayed(renew)],
    [SERVER_ADDRESS, 1, renewShare],
    [SERVER_ADDRESS, 1, byRelays(renew)],
    [SERVER_ADDRESS, 1, byRelays(renewShare)],
  ];
  // Each kind alone is more than a queue holds. They are for another server, so that only renewals are answered.
  const EACH = 12_000;
  const solicit = v6("solicit", 3, option(2, "000300010000"), iaPd());
  const discover = v4("discover", 4, { server: "192.0.0.9" });
  const flood = [[GROUP, EACH, solicit], [SERVER_ADDRESS, EACH, relayed(solicit)], [GROUP, EACH, discover]];
  const before = counters().requests;
  server.signal("SIGSTOP");
  await eventually(() => readFileSync(`/proc/${server.pid}/stat`, "utf8").includes(") T "));
  const sender = await send(...flood, ...renewals);
  server.signal("SIGCONT");
  for (const answer of await answers(sender, renewals.length)) {
    assert.ok(answer.prefix === prefix || answer.kind === "ack", JSON.stringify(answer));
  }
  const after = await eventually(() => {
    const now = counters();
    return now.requests - before + now.dropQueueFull === flood.length * EACH + renewals.length && now;
  }, () => JSON.stringify(counters()));
  assert.ok(after.dropQueueFull > EACH);
  assert.equal(after.leasesExtended, renewals.length);
});
