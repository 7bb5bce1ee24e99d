// The traffic that ping and iperf3 cannot make, run inside a lab host: `peer.ts ROLE JSON`.
import { createHash, randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { connect, createServer } from "node:net";
import process from "node:process";
import ipaddr from "ipaddr.js";
import { checked, libc } from "../../lib/os/libc.ts";
import { linkIndex } from "../../lib/os/rtnetlink.ts";
import { concat, filler, u16 } from "../support/packets.ts";

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** Sends one message from a new socket with these `[level, name, value]` options. */
function send({ address, port = 0, scope = 0 }, type, protocol, options, message) {
  const bytes = ipaddr.parse(address).toByteArray();
  const peer = bytes.length === 4
    ? concat([2, 0], u16(port), bytes, new Uint8Array(8))
    : concat([10, 0], u16(port), [0, 0, 0, 0], bytes, [scope, 0, 0, 0]);
  const socket = checked(libc().socket(peer[0], type, protocol));
  for (const [level, name, value] of options) {
    checked(libc().setsockopt(socket, level, name, Int32Array.of(value), 4));
  }
  checked(libc().connect(socket, peer, peer.length));
  checked(libc().send(socket, message, message.length, 0));
}

const serve = ({ address, port }, handle) =>
  createServer(handle).listen(port, address, () => console.error("listening"));
const print = (socket) => socket.pipe(process.stdout);

/** Now, and again on each SIGHUP. */
function greet(socket) {
  let count = 0;
  const next = () => socket.write(`greeting ${++count}\n`);
  process.on("SIGHUP", next);
  socket.resume().on("error", ({ code }) => console.log(code));
  console.log(`from ${socket.remoteAddress}:${socket.remotePort}`);
  next();
}

const ROLES = {
  tcpSink({ address, port }) {
    const server = createServer((client) => {
      const hash = createHash("sha256");
      client.on("data", (data) => hash.update(data)).on("end", () => {
        console.log(hash.digest("hex"));
        server.close();
      });
    }).listen(port, address, () => console.error("listening"));
  },

  tcpSource({ address, port, bytes }) {
    const data = randomBytes(bytes);
    connect(port, address).end(data).resume().on("end", () => console.log(sha256(data)));
  },

  // One end of a lasting connection greets the other, which prints what it hears. Either may be the server.
  tcpGreeter: (where) => serve(where, greet),
  tcpListener: ({ address, port }) => print(connect(port, address)),
  tcpPrinter: (where) => serve(where, print),
  tcpCaller({ address, port }) {
    const socket = connect(port, address, () => greet(socket));
  },

  /** Prints the sizes of the datagrams, once they add up to the bytes that `udpSource` sends, the short one last. */
  udpSink({ address, port, bytes }) {
    const socket = createSocket(address.includes(":") ? "udp6" : "udp4");
    const datagrams = [];
    socket.on("message", (datagram) => {
      datagrams.push(datagram);
      if (sha256(concat(...datagrams.toSorted((a, b) => b.length - a.length))) !== sha256(filler(bytes))) {
        return;
      }
      console.log(JSON.stringify(datagrams.map(({ length }) => length)));
      socket.close();
    }).bind(port, address, () => console.error("listening"));
  },

  udpSource({ bytes, segment, noChecksum, noDf, ...peer }) {
    const [UDP_SEGMENT, SO_NO_CHECK, IP_MTU_DISCOVER] = [[17, 103, segment], [1, 11, 1], [0, 10, 0]];
    const options = [segment && UDP_SEGMENT, noChecksum && SO_NO_CHECK, noDf && IP_MTU_DISCOVER].filter(
      Boolean,
    );
    send(peer, 2, 0, options, filler(bytes));
  },

  udpDiscard({ address, port }) {
    createSocket(address.includes(":") ? "udp6" : "udp4").bind(
      port,
      address,
      () => console.error("listening"),
    );
  },

  /** One flow, for a minute at most. */
  udpStream({ address, port, intervalMs }) {
    const socket = createSocket(address.includes(":") ? "udp6" : "udp4");
    setInterval(() => socket.send(filler(100), port, address), intervalMs);
    setTimeout(() => process.exit(), 60_000);
  },

  advertiseRouter({ device, lifetime }) {
    const IPV6_MULTICAST_HOPS = [41, 18, 255];
    const advertisement = concat([134, 0, 0, 0, 64, 0], u16(lifetime), new Uint8Array(8));
    send({ address: "ff02::1", scope: linkIndex(device) }, 3, 58, [IPV6_MULTICAST_HOPS], advertisement);
  },
};

ROLES[process.argv[2]](JSON.parse(process.argv[3]));
