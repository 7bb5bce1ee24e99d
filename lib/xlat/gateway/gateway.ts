import { messageOf, NatkitError } from "../../base/errors.ts";
import { contains, ipv4Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import { Netlink } from "../../os/netlink.ts";
import { linkIndex, removeScheduler, setTunnelUp } from "../../os/rtnetlink.ts";
import { createTun } from "../../os/tun.ts";
import { openRunDirectory } from "../../service/directories.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { changeSysctls, type SysctlChange } from "../../service/sysctl_journal.ts";
import { UndoList } from "../../service/undo_list.ts";
import { type DatapathPlan, Datapaths } from "./datapaths.ts";
import { DeviceRoutes, type WantedRoutes } from "./device_routes.ts";
import { checksReversePath, forwardFromDevice, planForwarding, tuneDevice } from "./forwarding.ts";
import { describeTranslator, type TranslatorPlan } from "./status.ts";

/** The validated settings of a live translator, in any mode. */
export interface GatewayPlan extends TranslatorPlan, DatapathPlan {
  readonly tun: string;
  readonly workers: number;
  /** The traffic to route into the device; undefined to install no route at all. */
  readonly routes: readonly Prefix[] | undefined;
  /** The host settings it needs. By default, forwarding in both families. */
  readonly planSysctls?: () => SysctlChange;
}

export interface Gateway extends Service<GatewayPlan> {
  readonly device: { readonly name: string; readonly index: number };
}

/** Packets that each queue holds while its worker is busy. */
const QUEUE_LENGTH = 2000;

/** Creates the device, starts the workers, and makes the host forward through them. */
export async function startGateway(firstPlan: GatewayPlan): Promise<Gateway> {
  try {
    return await UndoList.building((undo) => assemble(firstPlan, undo));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    const message = `cannot set up the device ${firstPlan.tun}: ${error.message}`;
    throw new NatkitError("failed", message, "Run it as root, and see the kernel's log.", { cause: error });
  }
}

async function assemble(plan: GatewayPlan, undo: UndoList): Promise<Gateway> {
  const device = createTun(plan.tun, plan.workers);
  undo.add(device.close);
  for (const fallback of device.fallbacks) log.warn`${fallback}`;
  const netlink = new Netlink();
  undo.add(() => netlink.close());
  const datapaths = new Datapaths(device, plan);
  undo.add(() => datapaths.stop());
  await datapaths.userspace.serving;

  const index = linkIndex(device.name);
  const bringUp = ({ config }: GatewayPlan): void =>
    netlink.request(setTunnelUp(index, Math.max(config.ipv4Mtu, config.ipv6Mtu), QUEUE_LENGTH));
  tuneDevice(device.name);
  bringUp(plan);
  try {
    netlink.request(removeScheduler(index));
  } catch (error) {
    log.debug`${device.name} keeps its packet scheduler: ${messageOf(error)}`;
  }
  const routes = new DeviceRoutes(netlink, index);
  routes.replace(wantedRoutes(plan), () => {});
  undo.add(changeSysctls(openRunDirectory(), plan.planSysctls ?? planForwarding));
  forwardFromDevice(device.name);

  return {
    ...describeTranslator(device, datapaths, () => plan, () => ({ routeCount: routes.count })),
    device: { name: device.name, index },
    stop: () => undo.run(),
    reload(next) {
      refuseChanges(plan, next, ["tun", "workers"]);
      bringUp(plan);
      routes.replace(wantedRoutes(next), () => datapaths.reconfigure(next));
      bringUp(plan = next);
    },
  };
}

function wantedRoutes({ routes, config }: GatewayPlan): WantedRoutes {
  if (routes === undefined) return { traffic: [], own: [] };
  const own = [
    ipv4Prefix(config.ipv4Address, 32),
    ipv6Prefix(config.ipv6Address, 128),
    ...checksReversePath() ? config.icmpSources.filter((source) => source.family === 4) : [],
  ];
  return { traffic: routes, own: own.filter((address) => !routes.some((route) => contains(route, address))) };
}
