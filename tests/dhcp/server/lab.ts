import { buildLab, startNatkit } from "../../lab/topologies.ts";
import { executable, mustRun, onThisRuntime } from "../../support/cli.ts";
import { iaPd, option, relayed, v4, v6 } from "./messages.ts";

export const [SERVER_ADDRESS, CLIENT_ADDRESS] = ["2001:db8:a::1", "2001:db8:a::2"];

/** access -- provider. `more` adds to it. */
export const serverLab = (more = () => ({})) =>
  buildLab((lab) => {
    const [access, provider] = [lab.host("access"), lab.host("provider")];
    lab.link([access, "uplink", `${CLIENT_ADDRESS}/64`], [provider, "access0", `${SERVER_ADDRESS}/64`]);
    return { access, provider, ...more(lab, access, provider) };
  });

export const startServer = ({ provider }, flags, program = [executable()]) =>
  startNatkit(provider, `dhcp server --interface access0 ${flags}`.split(" "), program);

export const startLoad = ({ access }, kind, first, count) =>
  access.start([...onThisRuntime("tests/dhcp/server/load.ts"), SERVER_ADDRESS, kind, `${first}`, `${count}`]);

export const leasesOf = ({ env }) =>
  JSON.parse(mustRun([executable(), "dhcp", "leases", "--json"], { env })).leases;

const NEW_CLIENTS = `
import os, socket, sys, time
address, port, rate, seconds, *messages = sys.argv[1:]
messages = [bytes.fromhex(message) for message in messages]
sender = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
start, sent = time.monotonic(), 0
while (elapsed := time.monotonic() - start) < float(seconds):
    due = int(elapsed * float(rate))
    for sent in range(max(sent, due - 100) + 1, due + 1):
        message = messages[sent % len(messages)].replace(b"\\xee" * 6, os.urandom(6))
        sender.sendto(message, (address, int(port)))
    time.sleep(max(0.002, 1 / float(rate)))`;

/** In a message for `startStream`, it becomes another client each time. */
export const ANYONE = 0xeeee_eeee_eeee;

/** Sends the messages in turn, at most `rate` a second, and reads no answer. */
export const startStream = (host, [address, port], rate, seconds, messages) =>
  host.start(["python3", "-c", NEW_CLIENTS, address, `${port}`, `${rate}`, `${seconds}`, ...messages]);

/** Requests that make the server keep an offer, and some that it cannot read. */
export const SERVER_FLOOD = [
  relayed(v6("solicit", ANYONE, iaPd())),
  v4("discover", ANYONE),
  relayed(v6("solicit", ANYONE, iaPd(), option(999, "00".repeat(3000)))),
  "0c00",
];

/** Replies to no question, and some that the client cannot read. */
export const CLIENT_FLOOD = [`07${v6("request", ANYONE, iaPd()).slice(2)}`, "0700"];
