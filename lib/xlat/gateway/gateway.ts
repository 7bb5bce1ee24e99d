import { messageOf, NatkitError } from "../../base/errors.ts";
import { contains, ipv4Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import { Netlink } from "../../os/netlink.ts";
import { readLinks } from "../../os/network_state.ts";
import { watchLinkReturn, watchNetwork } from "../../os/network_watch.ts";
import { linkIndex, removeScheduler, setTunnelUp } from "../../os/rtnetlink.ts";
import { createTun } from "../../os/tun.ts";
import { openRunDirectory } from "../../service/directories.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { changeSysctls, type SysctlChange } from "../../service/sysctl_journal.ts";
import { UndoList } from "../../service/undo_list.ts";
import { hasIpv6Side } from "../nat44/addresses.ts";
import { Blackholes } from "./blackholes.ts";
import { type DatapathPlan, Datapaths } from "./datapaths.ts";
import { DeviceRoutes, type WantedRoutes } from "./device_routes.ts";
import { checksReversePath, forwardFromDevice, tuneDevice } from "./device_sysctls.ts";
import { planForwarding } from "./forwarding.ts";
import { describeTranslator, type TranslatorPlan } from "./status.ts";
import { Upkeep } from "./upkeep.ts";

/** The validated settings of a live translator, in any mode. */
export interface GatewayPlan extends TranslatorPlan, DatapathPlan {
  readonly tun: string;
  readonly workers: number;
  /** The traffic to route into the device; undefined to install no route at all. */
  readonly routes: readonly Prefix[] | undefined;
  /** What its `HostSetup` routes into the device besides. */
  readonly hostRoutes?: readonly Prefix[];
  /** The host settings it needs. By default, forwarding in both families. */
  readonly planSysctls?: () => SysctlChange;
}

export interface Device {
  readonly name: string;
  readonly index: number;
}

export interface Gateway<Plan = GatewayPlan> extends Service<Plan> {
  readonly device: Device;
}

/** What a mode needs of its host besides a device and plain routes. */
export interface HostSetup<Plan> {
  /** Makes the host fit the plan and the network as it now is. It runs again after every change of either. */
  apply(plan: Plan): void;
  undo(): void;
}

/** Packets that each queue holds while its worker is busy. */
const QUEUE_LENGTH = 2000;

/** Creates the device, starts the workers, and makes the host forward through them. */
export async function startGateway<Plan extends GatewayPlan>(
  firstPlan: Plan,
  setUpHost?: (device: Device) => HostSetup<Plan>,
): Promise<Gateway<Plan>> {
  try {
    return await UndoList.building((undo) => assemble(firstPlan, setUpHost, undo));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    const message = `cannot set up the device ${firstPlan.tun}: ${error.message}`;
    throw new NatkitError("failed", message, "Run it as root, and see the kernel's log.", { cause: error });
  }
}

async function assemble<Plan extends GatewayPlan>(
  plan: Plan,
  setUpHost: ((device: Device) => HostSetup<Plan>) | undefined,
  undo: UndoList,
): Promise<Gateway<Plan>> {
  // The host's rules may guard the device, so they come before its routes and go after it.
  const late = new UndoList();
  undo.add(() => late.run());
  const device = createTun(plan.tun, plan.workers);
  undo.add(device.close);
  const blackholes = new Blackholes(device.name);
  late.add(() => blackholes.close());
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
  undo.add(changeSysctls(openRunDirectory(), plan.planSysctls ?? planForwarding));
  forwardFromDevice(device.name);
  const host = setUpHost?.({ name: device.name, index });
  late.add(() => host?.undo());
  const routes = new DeviceRoutes(netlink, index);
  const installRoutes = (): void => routes.replace(wantedRoutes(plan), () => {});
  const keepUp = (work: () => void, watch: (onChange: () => void) => () => void): void => {
    const upkeep = new Upkeep(() =>
      readLinks(netlink).some((link) => link.index === index && link.isUp) && work()
    );
    undo.add(upkeep.stop);
    undo.add(watch(upkeep.run));
  };
  // The kernel forgets the routes of a device that is set down.
  keepUp(installRoutes, (onReturn) => watchLinkReturn(index, onReturn));
  if (host) keepUp(() => host.apply(plan), watchNetwork);
  const backUpRoutes = (): void =>
    blackholes.set(plan.routes ? [...plan.routes, ...plan.hostRoutes ?? []] : []);
  host?.apply(plan);
  installRoutes();
  backUpRoutes();

  return {
    ...describeTranslator(device, datapaths, () => plan, () => ({ routeCount: routes.count })),
    device: { name: device.name, index },
    stop: () => undo.run(),
    reload(next) {
      refuseChanges(plan, next, ["tun", "workers"]);
      bringUp(plan);
      try {
        host?.apply(next);
        routes.replace(wantedRoutes(next), () => datapaths.reconfigure(next));
      } catch (error) {
        host?.apply(plan);
        throw error;
      }
      bringUp(plan = next);
      backUpRoutes();
    },
  };
}

function wantedRoutes({ routes, config }: GatewayPlan): WantedRoutes {
  if (routes === undefined) return { traffic: [], own: [] };
  const own = [
    ipv4Prefix(config.ipv4Address, 32),
    ...hasIpv6Side(config.rules) ? [ipv6Prefix(config.ipv6Address, 128)] : [],
    ...checksReversePath() ? config.icmpSources.filter((source) => source.family === 4) : [],
  ];
  return { traffic: routes, own: own.filter((address) => !routes.some((route) => contains(route, address))) };
}
