import { invalidInput } from "../../../lib/base/errors.ts";
import { formatNat44Rule, Nat44Table, parseNat44Rule } from "../../../lib/map/nat44.ts";
import { tuningOf } from "../../../lib/xlat/config.ts";
import { planIpv4Forwarding } from "../../../lib/xlat/gateway/forwarding.ts";
import { ipv4OnlyAddresses } from "../../../lib/xlat/nat44/addresses.ts";
import { startNat44 } from "../../../lib/xlat/nat44/service.ts";
import type { Parser } from "../../framework/command.ts";
import { repeated } from "../../framework/settings.ts";
import { COMMON_SETTINGS, FRAGMENT_TIMEOUT_SETTING } from "../common_settings.ts";
import { addMode, type Common } from "../mode.ts";
import { IPV4_MTU, uplinkMtu } from "../uplink_mtu.ts";
import { warnOfUnused } from "./domain_settings.ts";

/** The common options that mean nothing without an IPv6 side. */
export const IPV6_ONLY: (keyof Common)[] = [
  "ipv6Addr",
  "ipv6Mtu",
  "lowestIpv6Mtu",
  "udpZeroChecksum",
  "noStrictWkp",
  "icmpSource",
];

const SETTINGS = {
  rule: repeated(
    { placeholder: "INTERNAL,EXTERNAL[,mask=BITS]", parse: parseNat44Rule, format: formatNat44Rule },
    "the subscribers' prefix, and the public prefix that they share",
  ),
  ipv4Addr: { ...COMMON_SETTINGS.ipv4Addr, help: "the translator's own IPv4 address (default: 192.0.0.8)" },
  ipv4Mtu: IPV4_MTU,
  fragmentTimeout: FRAGMENT_TIMEOUT_SETTING,
};

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "nat44",
    summary: "share public IPv4 addresses by port, without state",
    description:
      "The device of stateless NAT44 (draft-tsou-stateless-nat44). A subscriber's internal address " +
      'says which public address and ports it has; "xlat ce --type nat44" is its router. It undoes its changes ' +
      "to the host on exit.",
    examples: [
      "sudo natkit xlat nat44 --rule 10.0.0.0/16,192.0.2.0/24",
      "sudo natkit xlat nat44 --rule 10.0.0.0/16,192.0.2.0/24,mask=00111111 --explain",
    ],
    settings: SETTINGS,
    configure({ values }, common) {
      const rules = values.rule;
      if (rules.length === 0) {
        throw invalidInput("--rule is missing", "Add it, as in --rule 10.0.0.0/16,192.0.2.0/24.");
      }
      warnOfUnused(common, IPV6_ONLY, "nat44");
      // Building it refuses rules that overlap.
      new Nat44Table(rules);
      const ipv4Mtu = values.ipv4Mtu ?? uplinkMtu(4, common.values);
      return {
        config: {
          rules: { mode: "nat44" as const, rules },
          ...ipv4OnlyAddresses(values.ipv4Addr),
          ...tuningOf({ ...common.values, ipv4Mtu, fragmentTimeout: values.fragmentTimeout }),
        },
        routes: rules.map(({ external }) => external),
        modeDetails: { ruleCount: rules.length },
        planSysctls: planIpv4Forwarding,
      };
    },
    start: startNat44,
  });
}
