// The same packets through the kernel's program and through the userspace core, which is the reference.
import assert from "node:assert/strict";
import { BpfMap } from "../../lib/os/bpf/map.ts";
import { BpfProgram, VERDICT } from "../../lib/os/bpf/program.ts";
import { naptOf } from "../../lib/xlat/config.ts";
import { KernelFlows } from "../../lib/xlat/kernel/flows/kernel_flows.ts";
import { PACKETS_BEFORE_OFFLOAD } from "../../lib/xlat/kernel/flows/offloader.ts";
import { buildProgram } from "../../lib/xlat/kernel/program/build.ts";
import { COUNTERS, KERNEL_COUNTS } from "../../lib/xlat/kernel/program/count.ts";
import { node } from "../softwire/fixture.ts";
import { testNeeding } from "../support/needs.ts";
import { comparable, concat, filler, tcp, u16, udp, word } from "../support/packets.ts";
import { MODES } from "./differential_modes.ts";
import {
  answerTo,
  awkwardChecksums,
  build,
  exceptional,
  innerStart,
  mutate,
  ordinary,
  seeded,
} from "./differential_packets.ts";

const ETHERNET = 14;
const FLOWS = 40;

class BothPaths {
  /** What the kernel should have counted. */
  counts = Object.fromEntries(KERNEL_COUNTS.map((name) => [name, 0]));

  constructor(config) {
    const { rules } = config;
    const napt = naptOf(rules);
    this.userspace = node(config);
    this.counters = BpfMap.create(COUNTERS);
    this.flows = napt && new KernelFlows(napt, rules.mode === "nat64" ? 6 : 4);
    this.isTunnel = (rules.carriage?.type ?? "map-t") !== "map-t";
    this.ownPorts = rules.share?.ranges;
    const built = buildProgram(config, {
      counters: this.counters,
      flows: this.flows?.pieces,
      linkHeader: ETHERNET,
    });
    this.program = BpfProgram.load("differential", built.code);
    for (const map of built.maps) map.close();
  }

  [Symbol.dispose]() {
    this.program.close();
    this.counters.close();
    this.flows?.close(0);
  }

  /** What the kernel makes of the packet, or undefined if it leaves it, untouched, to userspace. */
  inKernel(packet, family = packet[0] >> 4) {
    const sent = concat(new Uint8Array(12), u16(family === 4 ? 0x0800 : 0x86dd), packet);
    const { verdict, frame } = this.program.testRun(sent);
    if (verdict === VERDICT.NEXT) return void assert.equal(frame.toHex(), sent.toHex());
    assert.equal(verdict, VERDICT.REDIRECT);
    const direction = family === 4 ? "4to6" : "6to4";
    this.counts[`packets${direction}`]++;
    this.counts[`bytes${direction}`] += packet.length;
    return frame.subarray(ETHERNET);
  }

  /** Whatever the kernel translates must be what userspace gives. */
  compare(packet, family) {
    const translated = this.inKernel(packet, family);
    const { counter, packets } = this.userspace.send(packet);
    const isPlain = /^packets(4to6|6to4)$/.test(counter) && packets.length === 1;
    if (translated) {
      assert.ok(isPlain, `userspace counts ${counter} for ${packet.toHex()}`);
      assert.equal(this.#comparable(translated), this.#comparable(packets[0]), `for ${packet.toHex()}`);
    }
    return { isTaken: translated !== undefined, isPlain };
  }

  /** A tunnel keeps the identification, unless a CE must draw one from its ports. */
  #comparable(packet) {
    if (!this.isTunnel) return comparable(packet);
    const start = innerStart(packet);
    if (start === 0 || !this.ownPorts || packet[start + 6] & 0x40) return packet.toHex();
    const drawn = word(packet, start + 4);
    assert.ok(this.ownPorts.some(([first, last]) => drawn >= first && drawn <= last));
    return packet.subarray(0, start).toHex() + comparable(packet.subarray(start));
  }

  /** Starts a flow in userspace, and returns those of its directions that userspace answers for. */
  open(flow) {
    const opening = flow.transport === tcp ? tcp(filler(0), { flags: 2 }) : udp();
    if (this.flows) assert.equal(this.inKernel(build(flow)), undefined, "a flow's first packet");
    const { counter, packets } = this.userspace.send(build(flow, opening));
    if (!/^packets(4to6|6to4)$/.test(counter)) return [flow];
    const answer = answerTo(packets[0], flow.transport);
    this.userspace.send(build(answer, opening));
    if (this.flows) this.userspace.pass(Array(PACKETS_BEFORE_OFFLOAD).fill(build(flow)));
    return [flow, answer];
  }
}

for (const [name, mode] of Object.entries(MODES)) {
  testNeeding(["root"], `both paths give the same bytes: ${name}`, () => {
    using paths = new BothPaths(mode.config());
    const random = seeded(7915);
    const port = () => random.pick([random.below(65536), random.below(65536), 1 + random.below(2048)]);
    const mutants = { true: 0, false: 0 };
    for (let count = 0; count < FLOWS; count++) {
      const directions = paths.open({
        from: random.addressIn(mode.from),
        to: random.addressIn(mode.to),
        fromPort: port(),
        toPort: port(),
        transport: random.pick([tcp, udp]),
      });
      for (const flow of directions) {
        const packets = Array.from({ length: 6 }, () => ordinary(flow, random));
        if (paths.inKernel(build(flow))) {
          packets.push(...awkwardChecksums(flow, (packet) => paths.inKernel(packet)));
        }
        for (const packet of packets) {
          const { isTaken, isPlain } = paths.compare(packet);
          assert.equal(isTaken, isPlain, `the kernel left ${packet.toHex()}`);
        }
      }
      for (const flow of directions) {
        for (const [what, packet] of Object.entries(count < 8 ? exceptional(flow) : {})) {
          assert.equal(paths.inKernel(packet), undefined, what);
        }
        const packet = build(flow);
        for (let left = 40; left > 0; left--) {
          mutants[paths.compare(mutate(packet, random), packet[0] >> 4).isTaken]++;
        }
      }
    }
    const { packets4to6, packets6to4 } = paths.counts;
    assert.ok(
      Math.min(packets4to6, packets6to4, mutants.true, mutants.false) > 100,
      JSON.stringify([paths.counts, mutants]),
    );
    assert.deepEqual(paths.counters.sums(), Object.values(paths.counts));
  });
}

testNeeding(["root"], "the kernel counts a flow's identifications up, as userspace does", () => {
  using paths = new BothPaths(MODES.CLAT.config());
  const flow = { from: "64:ff9b::808:808", to: "2001:db8:6::464", transport: udp };
  const [first, ...rest] = [0, 1, 2].map(() => word(paths.inKernel(build(flow)), 4));
  assert.deepEqual(rest, [first + 1 & 0xffff, first + 2 & 0xffff]);
});

testNeeding(["root"], "in the kernel too, a CE goes round its 252 identifications past 65536 packets", () => {
  using paths = new BothPaths(MODES["MAP-E CE"].config());
  const [flow] = paths.open({ from: "192.168.1.10", to: "8.8.8.8", fromPort: 2000, transport: udp });
  const frame = concat(new Uint8Array(12), u16(0x0800), build(flow));
  const drawn = Array.from({ length: 66_000 }, () => word(paths.program.testRun(frame).frame, ETHERNET + 44));
  assert.equal(new Set(drawn.slice(0, 252)).size, 252);
  assert.ok(drawn.every((id, at) => id === drawn[at % 252]));
});
