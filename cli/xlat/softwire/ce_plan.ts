// The plan of a MAP or lw4o6 CE, from what its provider says by flags or by DHCP.
import { MAP_FIELDS } from "../../../lib/map/subscriber.ts";
import { log } from "../../../lib/service/log.ts";
import { configureCe, type Provisioning } from "../../../lib/xlat/softwire/ce.ts";
import type { CePlan } from "../../../lib/xlat/softwire/ce_service.ts";
import type { ShareSettings } from "../../../lib/xlat/softwire/share_settings.ts";
import type { Uplink } from "../../../lib/xlat/uplink/service.ts";
import type { Resolved } from "../../framework/settings.ts";
import type { Common, LivePlan, ModePlan } from "../mode.ts";
import type { CE_SETTINGS } from "./ce_settings.ts";
import { describeCarriage } from "./domain_settings.ts";

export interface RouterPlan extends ModePlan, Pick<CePlan, "planSysctls"> {
  readonly config: CePlan["config"];
  /** The largest IPv4 packet that crosses the provider's network whole. */
  readonly mtu: number;
  /** For a CE that learns the rest by DHCP. */
  readonly uplink?: Uplink;
  /** For a nat44 router that finds its own address: the plan for the one it has now, if that is another. */
  readonly readdress?: () => RouterPlan | undefined;
}

export type LiveRouterPlan = LivePlan<RouterPlan & Pick<CePlan, "pcp" | "logBinding">>;

export function planProvisioned(
  { values }: Resolved<typeof CE_SETTINGS>,
  common: Resolved<Common>,
  settings: Provisioning & ShareSettings,
  ipv6Mtu: number,
): RouterPlan {
  const { config, subscriber, route, mtu } = configureCe({
    ...common.values,
    ...settings,
    ipv4Address: values.ipv4Addr,
    ipv6Address: values.ipv6Addr,
    icmpSources: common.values.icmpSource,
    ipv6Mtu,
    fragmentTimeout: values.fragmentTimeout,
  });
  if (subscriber.warning) log.warn`${subscriber.warning}`;
  const facts = (["ipv4", "ipv4Length", "psid", "psidLength", "offset", "portCount", "ceAddress"] as const)
    .map((key) => [key, MAP_FIELDS[key](subscriber)]);
  return {
    config,
    mtu,
    routes: [route],
    modeDetails: { ...describeCarriage(settings.carriage), ...Object.fromEntries(facts), mtu },
  };
}
