// A pair of sockets stands in for a TUN queue: both keep each packet whole and in order.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Packet } from "../../lib/ip/packet.ts";
import { BatchedTunQueue } from "../../lib/os/batched_tun_queue.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK, openLibc } from "../../lib/os/libc.ts";
import { openBatchCalls } from "../../lib/os/transfer_batch.ts";
import { filler, ipv6, udp } from "../support/packets.ts";

const [AF_UNIX, SOCK_SEQPACKET] = [1, 5];
const PACKETS = Array.from(
  { length: 70 },
  (_, size) => ipv6({ from: "2001:db8::1", to: "2001:db8::2" }, udp(filler(size))),
);

/** By kernel: how many of a queue's calls it allows. The first two are io_setup. */
const KERNELS = { "batches": Infinity, "forbids io_setup": 0, "forbids io_submit": 2 };

for (const [kind, allowed] of Object.entries(KERNELS)) {
  test(`where the kernel ${kind}, every packet passes in order and each refusal is counted`, () => {
    const ends = new Int32Array(2);
    const { socketpair } = openLibc({ socketpair: ["int", "int", "int", "int", "bytes"] });
    checked(socketpair(AF_UNIX, SOCK_SEQPACKET | O_NONBLOCK | O_CLOEXEC, 0, ends));
    const real = openBatchCalls();
    const packet = new Packet();
    let refused = 0;
    const [sender, receiver] = Array.from(ends, (end) => {
      let calls = 0;
      const syscall = (...args) => calls++ < allowed ? real.syscall(...args) : -1;
      return new BatchedTunQueue(end, -1, packet, () => refused++, { ...real, syscall });
    });
    const sendAll = () => {
      for (const bytes of PACKETS) {
        packet.load(bytes, 0);
        if (!sender.send()) refused++;
      }
      sender.flush();
    };
    try {
      sendAll();
      const received = [];
      while (receiver.receive()) received.push(packet.contents().slice());
      assert.deepEqual([received, refused], [PACKETS, 0]);
      checked(openLibc({ shutdown: ["int", "int", "int"] }).shutdown(ends[0], 1));
      sendAll();
      assert.equal(refused, PACKETS.length);
    } finally {
      for (const end of ends) libc().close(end);
    }
  });
}
