// A NAT64's table on a virtual clock, and the program that the kernel runs beside it.
import assert from "node:assert/strict";
import { BpfMap } from "../../lib/os/bpf/map.ts";
import { BpfProgram, VERDICT } from "../../lib/os/bpf/program.ts";
import { monotonicNow } from "../../lib/os/clock.ts";
import { KernelFlows } from "../../lib/xlat/kernel/flows/kernel_flows.ts";
import { PACKETS_BEFORE_OFFLOAD } from "../../lib/xlat/kernel/flows/offloader.ts";
import { buildProgram } from "../../lib/xlat/kernel/program/build.ts";
import { COUNTERS } from "../../lib/xlat/kernel/program/count.ts";
import { Session, ticksOf } from "../../lib/xlat/napt/layout.ts";
import { ACK, assertPackets, embedded, FIN, Nat, RST, SYN, withRemote } from "../nat64/fixture.ts";
import { start } from "../pcp/napt_fixture.ts";
import { filter } from "../pcp/server_fixture.ts";
import { testNeeding } from "../support/needs.ts";
import { concat, echo, filler, ipv4, ipv6, tcp, u16, udp } from "../support/packets.ts";

const ETHERNET = 14;
const segment = (flags) => tcp(filler(8), { flags });

/** Its clock starts `behind` seconds before the kernel's, which is the real one. */
class OffloadingNat extends Nat {
  constructor({ behind = 0, capacity, ...options } = {}) {
    super(options);
    this.now = monotonicNow() - behind * 1000;
    this.flows = new KernelFlows(this.config.rules.napt, 6, capacity);
    const counters = BpfMap.create(COUNTERS);
    const { code, maps } = buildProgram(this.config, {
      counters,
      flows: this.flows.pieces,
      linkHeader: ETHERNET,
    });
    this.program = BpfProgram.load("test", code);
    for (const map of [counters, ...maps]) map.close();
  }

  /** Whether the kernel forwards the flow, outward and inward. What it forwards must be right. */
  inKernel({ out6, out4, in4, in6 }, upper = udp()) {
    return [
      [0x86dd, ipv6(out6, upper), ipv4({ ...out4, ttl: 63 }, upper)],
      [0x0800, ipv4(in4, upper), ipv6({ ...in6, ttl: 63 }, upper)],
    ].map(([type, packet, expected]) => {
      const { verdict, frame } = this.program.testRun(concat(new Uint8Array(12), u16(type), packet));
      if (verdict === VERDICT.REDIRECT) assertPackets([frame.subarray(ETHERNET)], [expected]);
      return verdict === VERDICT.REDIRECT;
    });
  }

  keepBusy(flow, upper = udp(), packets = PACKETS_BEFORE_OFFLOAD) {
    for (let sent = 0; sent < packets; sent++) this.assertOut(flow, upper);
    return flow;
  }

  [Symbol.dispose]() {
    this.program.close();
    this.flows?.close(ticksOf(this.now));
  }
}

const [BOTH, NEITHER] = [[true, true], [false, false]];

testNeeding(["root"], "a flow goes to the kernel once it is busy, alone, and leaves with its session", () => {
  using nat = new OffloadingNat();
  const flow = nat.keepBusy(nat.open(), udp(), PACKETS_BEFORE_OFFLOAD - 1);
  assert.deepEqual(nat.inKernel(flow), NEITHER);
  nat.assertIn(flow);
  assert.deepEqual(nat.inKernel(flow), BOTH);
  assert.deepEqual(nat.inKernel(flow, tcp()), NEITHER);
  assert.deepEqual(nat.inKernel(withRemote(flow, flow.out4.to, 4001)), NEITHER);
  assert.deepEqual(nat.inKernel(withRemote(flow, "198.51.100.3", 4000)), NEITHER);
  nat.keepBusy(nat.open({ port: 7 }, echo()), echo());
  assert.deepEqual([nat.counters.sessionsToKernel, nat.store.offloader.count], [1, 1]);

  nat.store.removeSession(Session.width, ticksOf(nat.now));
  assert.deepEqual([nat.inKernel(flow), nat.store.offloader.count], [NEITHER, 0]);
});

testNeeding(["root"], "TCP is in the kernel only while it is established", () => {
  using nat = new OffloadingNat();
  for (const ending of [FIN, RST]) {
    const flow = nat.keepBusy(nat.open({ port: 2000 + ending }, segment(SYN)), tcp());
    assert.deepEqual(nat.inKernel(flow, tcp()), NEITHER);
    nat.assertIn(flow, segment(SYN | ACK));
    assert.deepEqual(nat.inKernel(nat.keepBusy(flow, tcp()), tcp()), BOTH);
    assert.deepEqual(nat.inKernel(flow, segment(ending | ACK)), NEITHER);
    nat.assertIn(flow, segment(ending | ACK));
    assert.deepEqual(nat.inKernel(flow, tcp()), NEITHER);
  }
});

testNeeding(
  ["root"],
  "a session lives from the kernel's last packet, and a quiet one gives up its place",
  () => {
    using nat = new OffloadingNat({ behind: 200, udpTimeout: 300 });
    const [busy, idle] = [2000, 2001].map((port) => nat.keepBusy(nat.open({ port })));
    assert.deepEqual(nat.inKernel(busy), BOTH);
    nat.wait(200);
    assert.deepEqual([nat.inKernel(idle), nat.store.offloader.count], [NEITHER, 1]);
    nat.wait(290);
    assert.deepEqual([nat.store.sessions.count, nat.inKernel(busy)], [1, NEITHER]);
    nat.wait(60);
    assert.equal(nat.store.sessions.count, 0);
  },
);

testNeeding(["root"], "closing the kernel's table leaves the sessions their life", () => {
  using nat = new OffloadingNat({ behind: 200, udpTimeout: 300 });
  const flow = nat.keepBusy(nat.open());
  assert.deepEqual(nat.inKernel(flow), BOTH);
  nat.flows.close(ticksOf(nat.now += 200_000));
  nat.flows = undefined;
  nat.wait(290);
  nat.assertIn(flow);
  assert.deepEqual(nat.inKernel(nat.keepBusy(flow)), NEITHER);
});

testNeeding(["root"], "beyond the cap, flows stay in userspace and are counted, until there is room", () => {
  using nat = new OffloadingNat({ capacity: 2 });
  const flows = [2000, 2001, 2002].map((port) => nat.keepBusy(nat.open({ port })));
  assert.deepEqual(flows.map((flow) => nat.inKernel(flow)), [BOTH, BOTH, NEITHER]);
  assert.deepEqual([nat.counters.sessionsToKernel, nat.counters.sessionsKernelFull], [2, 1]);
  nat.wait(60);
  assert.deepEqual(nat.inKernel(nat.keepBusy(flows[2])), BOTH);
});

testNeeding(["root"], "a PCP filter, and the end of a mapping, stop the kernel at once", () => {
  using nat = new OffloadingNat();
  const { ask } = start({}, nat);
  ask({ suggest: 6000 });
  const own = nat.open();
  const [friend, stranger] = ["198.51.100.3", "198.51.100.4"].map((remote) => {
    const flow = withRemote(own, remote, 4000);
    nat.assertIn(flow);
    assert.deepEqual(nat.inKernel(nat.keepBusy(flow)), BOTH);
    return flow;
  });
  ask({ options: [filter(`${embedded("198.51.100.3")}/128`)] });
  assert.deepEqual([nat.inKernel(friend), nat.inKernel(stranger)], [BOTH, NEITHER]);
  ask({ lifetime: 0 });
  assert.deepEqual(nat.inKernel(friend), NEITHER);
});

testNeeding(["root"], "a shorter timeout after a reload applies to the kernel's sessions", () => {
  using nat = new OffloadingNat({ udpTimeout: 3000 });
  const flow = nat.keepBusy(nat.open());
  const { rules, rules: { napt: { memory, policy } } } = nat.config;
  const napt = { memory, policy: { ...policy, udpTimeout: 120 } };
  const reloaded = Object.assign(new Nat({}, { ...nat.config, rules: { ...rules, napt } }), { now: nat.now });
  reloaded.wait(121);
  assert.deepEqual([nat.store.sessions.count, nat.inKernel(flow)], [0, NEITHER]);
});
