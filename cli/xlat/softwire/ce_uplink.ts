// `xlat ce --uplink`.
import { invalidInput } from "../../../lib/base/errors.ts";
import type { Softwire } from "../../../lib/dhcp/client/softwire.ts";
import { portRanges } from "../../../lib/map/port_set.ts";
import { subscriberIpv4Length } from "../../../lib/map/rule.ts";
import { parseRuleSpec } from "../../../lib/map/rule_text.ts";
import { log } from "../../../lib/service/log.ts";
import { DEFAULT_TUNING } from "../../../lib/xlat/config.ts";
import { PortList } from "../../../lib/xlat/napt/pool.ts";
import { type Carriage, createRuleOf } from "../../../lib/xlat/softwire/domain.ts";
import { faultOfStatic, type ShareSettings } from "../../../lib/xlat/softwire/share_settings.ts";
import type { Resolved } from "../../framework/settings.ts";
import type { Common } from "../mode.ts";
import { planProvisioned, type RouterPlan } from "./ce_plan.ts";
import type { CE_SETTINGS } from "./ce_settings.ts";
import { refuse } from "./domain_settings.ts";

type Own = Resolved<typeof CE_SETTINGS>;

/** A whole address in the discard prefix (RFC 6666), to check the settings on before a server has answered. */
const TRIAL_RULE = "100::/64,192.0.0.2/32,0";

export function planUplink(
  own: Own,
  common: Resolved<Common>,
  share: ShareSettings,
  link: string,
): RouterPlan {
  const { values, origin } = own;
  const { type, pd: prefix, legacy, psidLength, informationOnly, duid } = values;
  if (type === "nat44") {
    throw invalidInput(`${origin("uplink")}: DHCP does not provision nat44`, "Give its --rule instead.");
  }
  refuse(
    own,
    ["rule", "rules", "dmr", "br", "address"],
    "a CE with --uplink",
    "Remove it, or remove --uplink.",
  );
  if (common.values.read !== undefined) {
    throw invalidInput(
      "--read: a capture has no DHCP server to ask",
      "Give --type, --rule and --pd instead of --uplink.",
    );
  }
  if (link === common.values.tun) {
    throw invalidInput(
      `${origin("uplink")}: ${link} is the CE's own device`,
      "Name the link to the provider.",
    );
  }
  const rule = createRuleOf("map-e", parseRuleSpec(TRIAL_RULE));
  const trial = planProvisioned(own, common, {
    ...share,
    statics: share.statics.map((binding) => ({ ...binding, outside: { ...binding.outside, address: 0 } })),
    carriage: { type: "map-e", br: rule.ipv6Prefix.address, encapsulationLimit: undefined },
    rules: [rule],
    delegated: rule.ipv6Prefix,
  }, DEFAULT_TUNING.ipv6Mtu);
  return {
    ...trial,
    routes: [],
    uplink: {
      client: { link, type, prefix, legacy, psidLength, informationOnly, duid, alwaysLeases: true },
      releases: !values.noRelease,
      provision: (softwire, linkMtu) =>
        planProvisioned(own, common, {
          ...fitShare(own, share, softwire),
          carriage: carriageOf(own, common, softwire),
          rules: softwire.rules,
          delegated: softwire.own.prefix,
        }, values.ipv6Mtu ?? Math.min(linkMtu, 0xffff)),
    },
  };
}

function carriageOf({ values }: Own, common: Resolved<Common>, { type, br, dmr }: Softwire): Carriage {
  if (type !== "map-t" && br !== undefined) return { type, br, encapsulationLimit: values.encapLimit };
  if (type === "map-t" && dmr) return { type, dmr, strictWkp: !common.values.noStrictWkp };
  throw new Error(`the DHCP client chose ${type} without a way to the relay`);
}

/** A forward that the provider's choice of ports rules out must not cost the whole connection. */
function fitShare({ values }: Own, share: ShareSettings, { subscriber }: Softwire): ShareSettings {
  const { mapper: { rule }, ipv4, psid } = subscriber;
  const isPrefix = subscriberIpv4Length(rule) < 32;
  if (isPrefix && values.pcp.length > 0) {
    log.warn`--pcp has no effect on a prefix, which is routed without NAPT`;
  }
  const ports = rule.psidLength > 0 ? new PortList(portRanges(rule, psid)) : undefined;
  const statics = share.statics.filter(({ outside }, index) => {
    const fault = isPrefix ? ["a prefix is routed without NAPT"] : faultOfStatic(outside, ipv4, ports);
    if (fault) log.warn`leaving out ${share.staticOrigin(index)}: ${fault.join(". ")}`;
    return fault === undefined;
  });
  return { ...share, statics };
}
