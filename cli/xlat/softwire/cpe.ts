// `xlat ce --type nat44`.
import { invalidInput, locate, NatkitError } from "../../../lib/base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../../lib/ip/address.ts";
import { findNat44Subscriber, NAT44_FIELDS, Nat44Table, parseNat44Rule } from "../../../lib/map/nat44.ts";
import { withNetlink } from "../../../lib/os/netlink.ts";
import { readAddresses, readLinks } from "../../../lib/os/network_state.ts";
import { watchNetwork } from "../../../lib/os/network_watch.ts";
import type { Service } from "../../../lib/service/lifecycle.ts";
import { log } from "../../../lib/service/log.ts";
import { tuningOf } from "../../../lib/xlat/config.ts";
import { Upkeep } from "../../../lib/xlat/gateway/upkeep.ts";
import { ipv4OnlyAddresses } from "../../../lib/xlat/nat44/addresses.ts";
import { configureCpe } from "../../../lib/xlat/nat44/cpe.ts";
import { planIpv4Forwarding, selectForCpe, Steering } from "../../../lib/xlat/nat44/steering.ts";
import { startCe } from "../../../lib/xlat/softwire/ce_service.ts";
import type { ShareSettings } from "../../../lib/xlat/softwire/share_settings.ts";
import type { Resolved } from "../../framework/settings.ts";
import type { Common } from "../mode.ts";
import type { LiveRouterPlan, RouterPlan } from "./ce_plan.ts";
import type { CE_SETTINGS } from "./ce_settings.ts";
import { uplinkMtu } from "../uplink_mtu.ts";
import { refuse, warnOfUnused } from "./domain_settings.ts";
import { IPV6_ONLY } from "./nat44.ts";

export function planCpe(
  own: Resolved<typeof CE_SETTINGS>,
  common: Resolved<Common>,
  share: ShareSettings,
): RouterPlan {
  const { values, origin } = own;
  refuse(own, ["pd", "dmr", "br", "encapLimit", "rules", "legacy", "noNapt"], "nat44");
  warnOfUnused(common, IPV6_ONLY, "nat44");
  if (values.rule.length === 0) {
    throw invalidInput("--rule is missing", "Add it, as in --rule 10.0.0.0/16,192.0.2.0/24.");
  }
  const table = new Nat44Table(
    values.rule.map((rule, index) => locate(`${origin("rule", index)}`, () => parseNat44Rule(rule))),
  );
  const address = values.address ?? (common.values.read === undefined ? findAddress(table) : undefined);
  if (address === undefined || !table.byInternal(address)) {
    throw invalidInput(
      address === undefined
        ? "this router has no single address under a rule's internal prefix"
        : `${origin("address")}: ${formatIpv4(address)} is under no rule's internal prefix`,
      "Give the address that the provider assigned, as in --address 10.0.18.52.",
    );
  }
  const subscriber = findNat44Subscriber(table, formatIpv4(address));
  const { ipv4Mtu } = common.values;
  const mtu = common.origin("ipv4Mtu") === undefined ? uplinkMtu(4, common.values) : ipv4Mtu;
  const rules = configureCpe(subscriber, share, mtu);
  if (subscriber.warning) log.warn`${subscriber.warning}`;
  const facts = (["internal", "external", "psid", "psidLength", "mask", "portCount"] as const)
    .map((key) => [key, NAT44_FIELDS[key](subscriber)]);
  return {
    config: {
      rules,
      ...ipv4OnlyAddresses(values.ipv4Addr),
      ...tuningOf({
        ...common.values,
        ipv4Mtu: mtu,
        ipv6Mtu: common.values.lowestIpv6Mtu,
        fragmentTimeout: values.fragmentTimeout,
      }),
    },
    mtu,
    routes: [],
    modeDetails: { mode: "ce", type: "nat44", ...Object.fromEntries(facts), mtu },
    planSysctls: planIpv4Forwarding,
    readdress: values.address !== undefined
      ? undefined
      : () => (findAddress(table) ?? address) === address ? undefined : planCpe(own, common, share),
  };
}

export async function startCpe(plan: LiveRouterPlan): Promise<Service<LiveRouterPlan>> {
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
  const reload = (next: LiveRouterPlan): void => {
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

function findAddress(table: Nat44Table): Ipv4 | undefined {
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
