import { parseDeviceName } from "../../../lib/os/tun.ts";
import { SOFTWIRE_TYPES } from "../../../lib/xlat/softwire/domain.ts";
import { CLIENT_SETTINGS, END_USER_PREFIX } from "../../dhcp/client_settings.ts";
import { ipv4Address } from "../../framework/address_types.ts";
import { optional, repeated, toggle } from "../../framework/settings.ts";
import { choice, text } from "../../framework/value_types.ts";
import { pcpSettings } from "../../pcp/server_on_translator.ts";
import { COMMON_SETTINGS } from "../common_settings.ts";
import { NAPT_SETTINGS, staticBinding } from "../napt_settings.ts";
import { IPV6_MTU } from "../uplink_mtu.ts";
import { DOMAIN_SETTINGS } from "./domain_settings.ts";

export const CE_SETTINGS = {
  uplink: optional({ ...text("IF"), parse: parseDeviceName }, "learn everything by DHCPv6 on this link"),
  type: optional(
    choice(...SOFTWIRE_TYPES, "nat44"),
    "how IPv4 crosses the provider's network; with --uplink, the only mechanism to take",
  ),
  ...DOMAIN_SETTINGS,
  rule: {
    ...DOMAIN_SETTINGS.rule,
    help: `${DOMAIN_SETTINGS.rule.help}; nat44: INTERNAL,EXTERNAL[,mask=BITS]`,
  },
  pd: optional(
    END_USER_PREFIX,
    "the IPv6 prefix delegated to this router; with --uplink, where DHCP delegates none",
  ),
  ...CLIENT_SETTINGS,
  noRelease: toggle("keep the DHCP leases on exit, for the next start"),
  address: optional(
    ipv4Address,
    "nat44: the router's internal address (default: the one it has under a rule)",
  ),
  bind: repeated(staticBinding(4), "forward an outside port, which anyone may send to; V4 may be 0.0.0.0"),
  noNapt: toggle("pass a whole address untranslated, as a prefix always is"),
  noMssClamp: toggle("leave TCP's maximum segment size alone"),
  ...NAPT_SETTINGS,
  // RFC 7599 section 13: few ports are easy to guess.
  filtering: { ...NAPT_SETTINGS.filtering, fallback: "address-dependent" } as typeof NAPT_SETTINGS.filtering,
  ...pcpSettings(4),
  ipv4Addr: {
    ...COMMON_SETTINGS.ipv4Addr,
    help: "the source of ICMP errors toward the LAN (default: 192.0.0.8)",
  },
  ipv6Addr: { ...COMMON_SETTINGS.ipv6Addr, help: "the translator's own IPv6 address (default: the CE's)" },
  ipv6Mtu: IPV6_MTU,
};
