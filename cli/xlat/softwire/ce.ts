import { invalidInput } from "../../../lib/base/errors.ts";
import { refuseChanges, type Service } from "../../../lib/service/lifecycle.ts";
import { startCpe } from "../../../lib/xlat/nat44/service.ts";
import { IPV4_INSIDE } from "../../../lib/xlat/pcp/plan.ts";
import { startRoutedCe } from "../../../lib/xlat/softwire/ce_service.ts";
import type { SoftwireType } from "../../../lib/xlat/softwire/domain.ts";
import type { ShareSettings } from "../../../lib/xlat/softwire/share_settings.ts";
import type { UplinkPlan } from "../../../lib/xlat/uplink/service.ts";
import type { Parser } from "../../framework/command.ts";
import type { Resolved } from "../../framework/settings.ts";
import { planPcp } from "../../pcp/server_on_translator.ts";
import { addMode, type Common } from "../mode.ts";
import { bindingLogger, NAPT_SETTINGS, naptLimits } from "../napt_settings.ts";
import { type LiveRouterPlan, planProvisioned, type RouterPlan } from "./ce_plan.ts";
import { CE_SETTINGS } from "./ce_settings.ts";
import { planUplink } from "./ce_uplink.ts";
import { planCpe } from "./cpe.ts";
import { uplinkMtu } from "../uplink_mtu.ts";
import { readCarriage, readRules, refuse, warnOfUnused } from "./domain_settings.ts";

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "ce",
    summary: "the customer's router of MAP-T, MAP-E, lw4o6 or stateless NAT44",
    description:
      "A Customer Edge for MAP-T (RFC 7599), MAP-E (RFC 7597), lw4o6 (RFC 7596) or stateless NAT44. " +
      "It gives this router and its LAN the IPv4 internet through every port it was allotted, and undoes its " +
      "changes to the host on exit.",
    examples: [
      "sudo natkit xlat ce --uplink eth0",
      "sudo natkit xlat ce --type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --pd 2001:db8:12:3400::/56 --dmr 2001:db8:ffff::/64",
      "sudo natkit xlat ce --type map-e --rule 2001:db8::/40,192.0.2.0/24,16,offset=4,legacy --pd 2001:db8:12:3400::/56 --br 2001:db8:ffff::1",
      "sudo natkit xlat ce --type nat44 --rule 10.0.0.0/16,192.0.2.0/24 --address 10.0.18.52 --bind tcp,192.168.1.10:80,0.0.0.0:13312",
    ],
    settings: CE_SETTINGS,
    async configure(own, common) {
      const { values, origin } = own;
      const share: ShareSettings = {
        usesNapt: !values.noNapt,
        limits: naptLimits(own, common.values.read !== undefined),
        statics: values.bind,
        staticOrigin: (index) => `${origin("bind", index)}`,
        clampsMss: !values.noMssClamp,
      };
      const plan = await planRouter(own, common, share);
      if (plan.config.rules.share.napt === undefined) {
        if (values.pcp.length > 0) {
          throw invalidInput(
            `${origin("pcp")}: without NAPT there are no ports to map`,
            "Leave it out, and give each host a public address.",
          );
        }
        warnOfUnused(own, Object.keys(NAPT_SETTINGS) as (keyof typeof NAPT_SETTINGS)[], "no NAPT");
      }
      const pcp = planPcp(own, common.values.read !== undefined, {
        inside: IPV4_INSIDE,
        uplinks: [],
        sharesHostAddress: false,
      });
      const { ipv6Addr, ipv6Mtu } = values;
      return { ...plan, pcp, given: { ipv6Addr, ipv6Mtu }, logBinding: bindingLogger(common.values.json) };
    },
    // With --uplink, what is left open is learnt while running.
    derived: ({ uplink, given }) => uplink ? given : {},
    start,
  });
}

async function start(first: LiveRouterPlan): Promise<Service<LiveRouterPlan>> {
  const { uplink } = first;
  const service = uplink
    ? await (await import("../../../lib/xlat/uplink/service.ts")).startUplinkCe({ ...first, uplink })
    : await (first.config.rules.mode === "ce" ? startRoutedCe(first) : startCpe(first));
  const linkOf = (plan: LiveRouterPlan) => ({ uplink: plan.uplink?.client.link ?? "none" });
  return {
    ...service,
    reload(next) {
      refuseChanges(linkOf(first), linkOf(next), ["uplink"]);
      service.reload(next as LiveRouterPlan & UplinkPlan);
    },
  };
}

async function planRouter(
  own: Resolved<typeof CE_SETTINGS>,
  common: Resolved<Common>,
  share: ShareSettings,
): Promise<RouterPlan> {
  const { uplink, type } = own.values;
  if (uplink !== undefined) return planUplink(own, common, share, uplink);
  if (type === undefined) {
    throw invalidInput(
      "--type is missing",
      "Add it, as in --type map-t, or learn everything with --uplink IF.",
    );
  }
  refuse(
    own,
    ["informationOnly", "psidLength", "duid", "noRelease"],
    "a CE without --uplink",
    "Remove it, or add --uplink.",
  );
  return type === "nat44" ? planCpe(own, common, share) : await planCe(own, common, share, type);
}

async function planCe(
  own: Resolved<typeof CE_SETTINGS>,
  common: Resolved<Common>,
  share: ShareSettings,
  type: SoftwireType,
): Promise<RouterPlan> {
  const { values } = own;
  refuse(own, ["address"], type);
  const carriage = readCarriage(own, common, type);
  const rules = await readRules(own, type);
  if (rules.length === 0) {
    throw invalidInput("--rule is missing", "Add it, as in --rule 2001:db8::/40,192.0.2.0/24,16.");
  }
  // A lone rule without EA bits names the prefix itself.
  const delegated = values.pd ??
    (rules.length === 1 && rules[0].eaLength === 0 ? rules[0].ipv6Prefix : undefined);
  if (delegated === undefined) {
    throw invalidInput("--pd is missing", "Add it, as in --pd 2001:db8:12:3400::/56.");
  }
  const ipv6Mtu = values.ipv6Mtu ?? uplinkMtu(6, common.values);
  return planProvisioned(own, common, { ...share, carriage, rules, delegated }, ipv6Mtu);
}
