import type { ServiceStatus } from "../../../lib/service/control_protocol.ts";
import { DHCP_VIEW } from "./dhcp.ts";
import { GENERIC_VIEW } from "./generic.ts";
import { IGD_VIEW } from "./igd.ts";
import { PCP_VIEW } from "./pcp.ts";
import { STUN_VIEW } from "./stun.ts";
import { TURN_VIEW } from "./turn.ts";
import type { View } from "./view.ts";
import { XLAT_VIEW } from "./xlat.ts";

/** In the order of their tabs. */
const VIEWS = new Map<string, View>([
  ["xlat", XLAT_VIEW],
  ["turn-server", TURN_VIEW],
  ["stun", STUN_VIEW],
  ["pcp", PCP_VIEW],
  ["igd", IGD_VIEW],
  ["dhcp-server", DHCP_VIEW],
]);

export function viewOf({ kind }: ServiceStatus): View {
  return VIEWS.get(kind) ?? GENERIC_VIEW;
}

export function rankOf({ kind }: ServiceStatus): number {
  return [...VIEWS.keys(), kind].indexOf(kind);
}

export function labelOf(status: ServiceStatus): string {
  return viewOf(status).label?.(status) ?? status.kind;
}

export function titleOf(status: ServiceStatus): string {
  return `${labelOf(status)} ${status.name}`;
}
