// The requests that route packets by more than their destination (ip-rule(8)).
import type { Ipv4, Ipv6 } from "../ip/address.ts";
import { attribute, NLM_F_CREATE, NLM_F_EXCL, type Request, uint32 } from "./netlink.ts";
import { addAddress, addressBytes } from "./rtnetlink.ts";
import { AF_INET, AF_INET6 } from "./socket_constants.ts";

const [NEW_RULE, DELETE_RULE] = [32, 33];
const Fra = { source: 2, inputName: 3, priority: 6, mark: 10, table: 15 } as const;
const RT_SCOPE_HOST = 254;
const [FR_ACT_TO_TBL, FR_ACT_BLACKHOLE] = [1, 6];
/** Before the main table's rule. */
const PRIORITY = 4400;

/** An address that the kernel never picks as the source of a packet for another host. */
export function addUnusedAddress(device: number, address: Ipv4): Request {
  const request = addAddress(device, address, 32);
  return { ...request, parts: request.parts.with(0, request.parts[0].with(3, RT_SCOPE_HOST)) };
}

/** IPv4 packets with this mark are routed by the table of the same number. */
export function addMarkRule(mark: number): Request {
  return addRule(Uint8Array.of(AF_INET, 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL), [
    attribute(Fra.mark, uint32(mark)),
    attribute(Fra.table, uint32(mark)),
  ]);
}

/** The host itself sends nothing from this address. What it forwards is not affected. */
export function addSilenceRule(source: Ipv6): Request {
  return addRule(Uint8Array.of(AF_INET6, 0, 128, 0, 0, 0, 0, FR_ACT_BLACKHOLE), [
    attribute(Fra.source, addressBytes(source)),
    attribute(Fra.inputName, "lo"),
  ]);
}

export function deleteRule(addition: Request): Request {
  return { ...addition, type: DELETE_RULE, flags: 0 };
}

function addRule(header: Uint8Array, attributes: readonly Uint8Array[]): Request {
  const parts = [header, uint32(0), attribute(Fra.priority, uint32(PRIORITY)), ...attributes];
  return { type: NEW_RULE, flags: NLM_F_CREATE | NLM_F_EXCL, parts };
}
