// `natkit pcp server`: PCP on an ordinary Linux gateway.
import { locate } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { checkInterfaces } from "../../os/interfaces.ts";
import type { Place } from "../../os/link_listeners.ts";
import { Netlink } from "../../os/netlink.ts";
import { readAddresses, readLinks } from "../../os/network_state.ts";
import { readSysctl } from "../../os/sysctl.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { NftablesBackend, type NftablesSettings, readLinkIpv4 } from "../backend/nftables.ts";
import { followNetwork } from "../follow_network.ts";
import { PcpDriver } from "./driver.ts";
import type { PcpPolicy } from "./policy.ts";

export interface PcpServerPlan {
  readonly internal: readonly string[];
  readonly external: string;
  readonly publicAddress: Ipv4 | undefined;
  readonly policy: PcpPolicy;
  /** Whether an address is of a kind that the internet cannot reach. */
  isPrivate(address: Ipv4): boolean;
  /** Logs what in the host's own firewall would stop mapped traffic. */
  checkFirewall(): void;
}

export function startPcpServer(plan: PcpServerPlan): Promise<Service<PcpServerPlan>> {
  return UndoList.building(async (undo) => {
    const netlink = new Netlink();
    undo.add(() => netlink.close());
    checkLinks(netlink, plan);
    const backend = new NftablesBackend(`natkit-pcp-${plan.external}`, settingsOf(plan));
    undo.add(() => backend.close());
    const driver = await PcpDriver.open(plan.external, plan.policy, backend);
    undo.add(() => driver.stop());
    driver.listenAt(placesOf(netlink, plan));
    explainAddress(plan, backend.settings.address);
    plan.checkFirewall();

    let inForce = backend.settings;
    const apply = (next: PcpServerPlan): void => {
      backend.settings = settingsOf(next);
      driver.reconfigure(next.policy);
      inForce = backend.settings;
      explainAddress(next, inForce.address);
    };
    undo.add(
      followNetwork(() => {
        if (inForce !== backend.settings || readLinkIpv4(plan.external) !== inForce.address) apply(plan);
        driver.listenAt(placesOf(netlink, plan));
      }).stop,
    );
    const externalAddress = (): string | null => {
      const address = backend.externalAddress(0);
      return address === undefined ? null : formatIpv4(Number(address));
    };

    return {
      kind: "pcp",
      name: plan.external,
      counterDescriptions: driver.counterDescriptions,
      failure: driver.failure,
      summary: () =>
        `pcp listening=${driver.listening.join()} external=${plan.external} address=${
          externalAddress() ?? "none"
        }`,
      details: () => ({
        internal: plan.internal,
        external: plan.external,
        externalAddress: externalAddress(),
        ...driver.details(),
      }),
      counters: () => driver.counters(),
      tables: () => driver.tables(),
      stop: () => undo.run(),
      reload(next: PcpServerPlan) {
        refuseChanges(plan, next, ["external"]);
        driver.checkReload(next.policy);
        checkLinks(netlink, next);
        try {
          driver.listenAt(placesOf(netlink, next));
          apply(next);
        } catch (error) {
          apply(plan);
          driver.listenAt(placesOf(netlink, plan));
          throw error;
        }
        plan = next;
      },
    };
  });
}

function settingsOf({ internal, external, publicAddress }: PcpServerPlan): NftablesSettings {
  return { internal, external, publicAddress, address: readLinkIpv4(external) };
}

function placesOf(netlink: Netlink, { internal }: PcpServerPlan): Place[] {
  const devices = readLinks(netlink).filter(({ name }) => internal.includes(name)).map(({ index }) => index);
  return readAddresses(netlink).filter(({ device }) => devices.includes(device));
}

/** The external link may come later, as a PPP link does. */
function checkLinks(netlink: Netlink, { internal, external }: PcpServerPlan): void {
  locate("--internal", () => checkInterfaces(internal));
  if (!readLinks(netlink).some(({ name }) => name === external)) {
    log.warn`there is no link named ${external} yet`;
  }
  if (internal.some((name) => readSysctl(`ipv4/conf/${name}/forwarding`) === "0")) {
    log.warn`this host does not forward IPv4, so no mapping will carry traffic: sysctl net.ipv4.ip_forward=1`;
  }
}

function explainAddress(
  { external, publicAddress, isPrivate }: PcpServerPlan,
  address: Ipv4 | undefined,
): void {
  if (address === undefined) {
    log.warn`${external} has no IPv4 address; until it has, IPv4 requests get NETWORK_FAILURE`;
  } else if (publicAddress === undefined && isPrivate(address)) {
    log.warn`the external address ${
      formatIpv4(address)
    } is private, so another NAT stands between this gateway and the internet, and mappings reach no further than that NAT. If it passes every port on to ${
      formatIpv4(address)
    }, give its public address with --external-address`;
  } else {
    log.info`the external address is ${formatIpv4(publicAddress ?? address)}`;
  }
}
