// The kernel's copy of the busy sessions: an entry for each direction, in host-order words like a session's.
import { sharedWords } from "../../../base/shared_memory.ts";
import type { MapShape } from "../../../os/bpf/map.ts";

/** An end is four words of address, IPv4-mapped if need be, and a port word. */
export const End = { address: 0, port: 4, width: 5 } as const;
/** The remote end, and the near end as the packet has it. */
export const FlowKey = { remote: 0, remotePort: 1, end: 2, width: 7 } as const;
/** What the near end becomes, and the time of the last packet on the table's clock. */
export const FlowValue = { end: 0, seen: 5, width: 6 } as const;

/** Added to the remote port in the key of a packet from outside. */
export const INBOUND = 1 << 16;

/** About 256 bytes of kernel memory each. */
export const MOST_KERNEL_SESSIONS = 65536;

export const flowMapShape = (sessions: number): MapShape => ({
  name: "flows",
  type: "hash",
  keySize: FlowKey.width * 4,
  valueSize: FlowValue.width * 4,
  capacity: 2 * sessions,
});

/** What the threads share, under the table's lock. The capacity is 0 while there is no map. */
export const [DESCRIPTOR, CAPACITY, COUNT] = [0, 1, 2];

export const allocateFlowControl = (): Int32Array => sharedWords(3);
