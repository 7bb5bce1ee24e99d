// The requests that route IPv4 packets by their firewall mark (ip-rule(8)).
import type { Ipv4 } from "../ip/address.ts";
import type { Ipv4Prefix } from "../ip/prefix.ts";
import { attribute, NLM_F_CREATE, NLM_F_EXCL, type Request, uint32 } from "./netlink.ts";
import { addAddress, addRoute } from "./rtnetlink.ts";
import { AF_INET } from "./socket_constants.ts";

const [NEW_RULE, DELETE_RULE] = [32, 33];
const Fra = { priority: 6, mark: 10, table: 15 } as const;
const RTA_TABLE = 15;
const RT_SCOPE_HOST = 254;
const FR_ACT_TO_TBL = 1;

/** An address that the kernel never picks as the source of a packet for another host. */
export function addUnusedAddress(device: number, address: Ipv4): Request {
  const request = addAddress(device, address, 32);
  return { ...request, parts: request.parts.with(0, request.parts[0].with(3, RT_SCOPE_HOST)) };
}

export function addTableRoute(prefix: Ipv4Prefix, device: number, table: number): Request {
  const request = addRoute({ prefix, device });
  return { ...request, parts: [...request.parts, attribute(RTA_TABLE, uint32(table))] };
}

/** Packets with this mark are routed by the table of the same number. */
export function addMarkRule(mark: number, priority: number): Request {
  const parts = [
    Uint8Array.of(AF_INET, 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL),
    uint32(0),
    attribute(Fra.priority, uint32(priority)),
    attribute(Fra.mark, uint32(mark)),
    attribute(Fra.table, uint32(mark)),
  ];
  return { type: NEW_RULE, flags: NLM_F_CREATE | NLM_F_EXCL, parts };
}

export function deleteMarkRule(mark: number, priority: number): Request {
  return { ...addMarkRule(mark, priority), type: DELETE_RULE, flags: 0 };
}
