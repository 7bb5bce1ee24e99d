// The two ends of stateless NAT44 as services.
import { NatkitError } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import type { Nat44Table } from "../../map/nat44.ts";
import { withNetlink } from "../../os/netlink.ts";
import { readAddresses, readLinks } from "../../os/network_state.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import type { Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { type GatewayPlan, startGateway } from "../gateway/gateway.ts";
import { Upkeep } from "../gateway/upkeep.ts";
import { type CePlan, startCe } from "../softwire/ce_service.ts";
import type { Nat44Rules } from "./mapper.ts";
import { selectForCpe, selectForDevice } from "./selection.ts";
import { Steering } from "./steering.ts";

type DevicePlan = GatewayPlan & { readonly config: { readonly rules: Nat44Rules } };

type CpePlan = CePlan & {
  /** For a router that finds its own address: what changes with the one it has now, if that is another. */
  readonly readdress?: () => Pick<CePlan, "config" | "modeDetails"> | undefined;
};

export function startNat44<Plan extends DevicePlan>(plan: Plan): Promise<Service<Plan>> {
  return startGateway(plan, (device) => {
    const steering = new Steering(device);
    return {
      apply: ({ routes, tun, config }: DevicePlan) =>
        steering.set(routes && selectForDevice(tun, config.rules.rules)),
      undo: () => steering.close(),
    };
  });
}

export async function startCpe<Plan extends CpePlan>(plan: Plan): Promise<Service<Plan>> {
  const router = await startCe(plan, (device) => {
    const steering = new Steering(device);
    let uplink: string | undefined;
    return {
      apply({ config, routes, tun }) {
        const { address } = config.rules.share.prefix;
        // Between two addresses the rules stay, or the LAN's packets would leave untranslated.
        steering.set(routes && selectForCpe(tun, uplink = uplinkOf(address, uplink), address));
      },
      undo: () => steering.close(),
    };
  });
  const reload = (next: Plan): void => {
    router.reload(next);
    plan = next;
  };
  const upkeep = new Upkeep(() => {
    const moved = plan.readdress?.();
    if (moved === undefined) return;
    reload({ ...plan, ...moved, routes: plan.routes });
    log.info`the address has changed: ${router.summary()}`;
  });
  const stopWatching = watchNetwork(upkeep.run);
  return {
    ...router,
    reload,
    stop() {
      stopWatching();
      upkeep.stop();
      return router.stop();
    },
  };
}

/** The host's address under a rule, if it has just one. */
export function findInternalAddress(table: Nat44Table): Ipv4 | undefined {
  const found = ownAddresses().filter(({ address }) => table.byInternal(address));
  return found.length === 1 ? found[0].address : undefined;
}

/** The link that has the router's internal address, or else the one that last had it. */
function uplinkOf(internal: Ipv4, last: string | undefined): string {
  const link = ownAddresses().find(({ address }) => address === internal)?.link ?? last;
  if (link !== undefined) return link;
  throw new NatkitError(
    "not-found",
    `no link has the address ${formatIpv4(internal)}`,
    "Bring the uplink up first.",
  );
}

function ownAddresses(): { address: Ipv4; link: string | undefined }[] {
  return withNetlink((netlink) => {
    const links = readLinks(netlink);
    return readAddresses(netlink).flatMap(({ address, device }) =>
      typeof address === "number"
        ? [{ address, link: links.find(({ index }) => index === device)?.name }]
        : []
    );
  });
}
