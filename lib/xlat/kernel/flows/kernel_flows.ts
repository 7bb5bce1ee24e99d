import { BpfMap } from "../../../os/bpf/map.ts";
import { Session } from "../../napt/layout.ts";
import { NaptStore } from "../../napt/store.ts";
import type { Napt } from "../../napt/table.ts";
import type { FlowPieces } from "../program/frame.ts";
import { CAPACITY, DESCRIPTOR, flowMapShape, MOST_KERNEL_SESSIONS } from "./layout.ts";
import { flowPieces } from "./pieces.ts";

/** The map of one table's flows. Until it is closed, every thread that uses the table hands busy sessions to it. */
export class KernelFlows {
  readonly pieces: FlowPieces;
  /** The table under its present policy. */
  napt: Napt;
  readonly #map: BpfMap;

  /** `inside` is the IP version of the hosts behind the table. */
  constructor(
    napt: Napt,
    inside: 4 | 6,
    capacity: number = Math.min(napt.policy.maxSessions, MOST_KERNEL_SESSIONS),
  ) {
    this.napt = napt;
    this.#map = BpfMap.create(flowMapShape(capacity));
    this.pieces = flowPieces(this.#map, inside);
    const control = napt.memory.kernelFlows;
    new NaptStore(napt.memory, napt.policy).locked(() => {
      control[DESCRIPTOR] = this.#map.descriptor;
      control[CAPACITY] = capacity;
    });
  }

  /** The sessions go on in userspace, with the life that the kernel's packets gave them. `now` is in ticks. */
  close(now: number): void {
    const { memory, policy } = this.napt;
    const store = new NaptStore(memory, policy);
    const { sessions, offloader } = store;
    store.locked(() => {
      for (
        let session = Session.width;
        offloader.count > 0 && session <= sessions.last;
        session += Session.width
      ) {
        if (!offloader.holds(session)) continue;
        offloader.catchUp(session, now);
        offloader.withdraw(session);
      }
      memory.kernelFlows[CAPACITY] = 0;
    });
    this.#map.close();
  }
}
