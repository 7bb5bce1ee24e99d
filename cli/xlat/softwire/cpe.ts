// `xlat ce --type nat44`.
import { invalidInput, locate } from "../../../lib/base/errors.ts";
import { formatIpv4 } from "../../../lib/ip/address.ts";
import { findNat44Subscriber, NAT44_FIELDS, Nat44Table, parseNat44Rule } from "../../../lib/map/nat44.ts";
import { log } from "../../../lib/service/log.ts";
import { tuningOf } from "../../../lib/xlat/config.ts";
import { planIpv4Forwarding } from "../../../lib/xlat/gateway/forwarding.ts";
import { ipv4OnlyAddresses } from "../../../lib/xlat/nat44/addresses.ts";
import { configureCpe } from "../../../lib/xlat/nat44/cpe.ts";
import { findInternalAddress } from "../../../lib/xlat/nat44/service.ts";
import type { ShareSettings } from "../../../lib/xlat/softwire/share_settings.ts";
import type { Resolved } from "../../framework/settings.ts";
import type { Common } from "../mode.ts";
import type { RouterPlan } from "./ce_plan.ts";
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
  const address = values.address ??
    (common.values.read === undefined ? findInternalAddress(table) : undefined);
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
      : () => (findInternalAddress(table) ?? address) === address ? undefined : planCpe(own, common, share),
  };
}
