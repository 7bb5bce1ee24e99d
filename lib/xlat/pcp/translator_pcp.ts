// `--pcp`: a PCP server beside a translator, on the translator's own table.
import { invalidInput } from "../../base/errors.ts";
import { familyOf, formatAddress, isLinkLocalIpv6 } from "../../ip/endpoint.ts";
import type { Place } from "../../os/link_listeners.ts";
import { Netlink } from "../../os/netlink.ts";
import { readAddresses, readLinks, readUplinks } from "../../os/network_state.ts";
import { NftablesBackend, type NftablesSettings, readLinkIpv4 } from "../../pcp/backend/nftables.ts";
import { followNetwork } from "../../pcp/follow_network.ts";
import { PcpDriver } from "../../pcp/server/driver.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { MasqueradedBackend } from "./masqueraded_backend.ts";
import { type Inside, NaptBackend, type TableAccess } from "./napt_backend.ts";
import type { PcpPlan } from "./plan.ts";

interface Translator {
  readonly tun: string;
  readonly pcp?: PcpPlan;
}

/** Adds PCP to a translator that is running. If that fails, it stops the translator. */
export function addPcp<Plan extends Translator>(
  translator: Service<Plan>,
  table: TableAccess,
  tun: string,
  plan: PcpPlan,
): Promise<Service<Plan>> {
  return UndoList.building(async (undo) => {
    undo.add(() => translator.stop());
    const netlink = new Netlink();
    undo.add(() => netlink.close());
    const inside: Inside = {
      serves: (host) => plan.inside.serves(host),
      remotesOf: (prefix) => plan.inside.remotesOf(prefix),
    };
    const hostSettings = (): NftablesSettings => {
      const external = uplinksOf(netlink, plan, tun).find((name) => readLinkIpv4(name) !== undefined);
      return {
        internal: [tun],
        external: external ?? tun,
        address: external ? readLinkIpv4(external) : undefined,
      };
    };
    checkAddresses(netlink, plan, tun);
    const inTable = new NaptBackend(table, inside);
    const host = plan.sharesHostAddress
      ? new NftablesBackend(`natkit-pcp-${tun}`, hostSettings())
      : undefined;
    undo.add(() => host?.close());
    const backend = host ? new MasqueradedBackend(inTable, host, inside) : inTable;
    const driver = await PcpDriver.open(tun, plan.policy, backend);
    undo.add(() => driver.stop());
    driver.listenAt(placesOf(netlink, plan, tun));

    let inForce = JSON.stringify(host?.settings);
    const reconfigure = (): void => {
      if (host) host.settings = hostSettings();
      driver.reconfigure(plan.policy);
      inForce = JSON.stringify(host?.settings);
    };
    const following = followNetwork(() => {
      if (host && inForce !== JSON.stringify(hostSettings())) reconfigure();
      driver.listenAt(placesOf(netlink, plan, tun));
    });
    undo.add(following.stop);

    return {
      ...translator,
      counterDescriptions: { ...translator.counterDescriptions, ...driver.counterDescriptions },
      failure: Promise.race([translator.failure, driver.failure]),
      summary: () => `${translator.summary()} pcp=${driver.listening.join()}`,
      details: () => ({ ...translator.details(), ...driver.details() }),
      counters: () => ({ ...translator.counters(), ...driver.counters() }),
      tables: () => ({ ...translator.tables?.(), ...driver.tables() }),
      stop: () => undo.run(),
      reload(next: Plan) {
        const pcp = next.pcp ?? plan;
        refuseChanges({ pool: !plan.sharesHostAddress }, { pool: !pcp.sharesHostAddress }, ["pool"]);
        driver.checkReload(pcp.policy);
        checkAddresses(netlink, pcp, tun);
        translator.reload(next);
        plan = pcp;
        reconfigure();
        following.again();
      },
    };
  });
}

function uplinksOf(netlink: Netlink, { uplinks }: PcpPlan, tun: string): readonly string[] {
  if (uplinks.length > 0) return uplinks;
  const links = ([4, 6] as const).flatMap((family) => readUplinks(netlink, family));
  return links.map(({ name }) => name).filter((name) => name !== tun);
}

/** An IPv6 client looks for its server at its router's link-local address, so that is served too. */
function placesOf(netlink: Netlink, plan: PcpPlan, tun: string): Place[] {
  const uplinks = uplinksOf(netlink, plan, tun);
  const outer = readLinks(netlink).filter(({ name }) => uplinks.includes(name)).map(({ index }) => index);
  const inner = readAddresses(netlink).filter(({ device }) => !outer.includes(device));
  return inner.filter(({ address }) => plan.addresses.includes(address)).flatMap((named) =>
    inner.filter(({ device, address }) =>
      device === named.device &&
      (address === named.address || (familyOf(named.address) === 6 && isLinkLocalIpv6(address)))
    )
  );
}

function checkAddresses(netlink: Netlink, plan: PcpPlan, tun: string): void {
  const [own, served] = [readAddresses(netlink), placesOf(netlink, plan, tun)];
  for (const wanted of plan.addresses) {
    if (served.some(({ address }) => address === wanted)) continue;
    if (own.some(({ address }) => address === wanted)) {
      throw invalidInput(
        `${formatAddress(wanted)} is on the uplink, where PCP must not be served`,
        "Give --pcp this host's address on the LAN.",
      );
    }
    log.warn`this host has no address ${formatAddress(wanted)} yet; PCP is served there once it has`;
  }
}
