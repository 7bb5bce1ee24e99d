import { invalidInput, locate } from "../../../lib/base/errors.ts";
import { readTextFile } from "../../../lib/base/files.ts";
import { refuseChanges } from "../../../lib/service/lifecycle.ts";
import { startGateway } from "../../../lib/xlat/gateway/gateway.ts";
import { type Binding, buildBindingTable } from "../../../lib/xlat/softwire/binding_table.ts";
import { brRoutes, type BrSettings, configureBr } from "../../../lib/xlat/softwire/br.ts";
import { SOFTWIRE_TYPES } from "../../../lib/xlat/softwire/domain.ts";
import type { Parser } from "../../framework/command.ts";
import { optional, repeated, required, type Resolved, toggle } from "../../framework/settings.ts";
import { choice, path } from "../../framework/value_types.ts";
import { COMMON_SETTINGS } from "../common_settings.ts";
import { addMode } from "../mode.ts";
import { IPV4_MTU, IPV6_MTU, uplinkMtu } from "../uplink_mtu.ts";
import { describeCarriage, DOMAIN_SETTINGS, readCarriage, readRules } from "./domain_settings.ts";

const SETTINGS = {
  type: required(choice(...SOFTWIRE_TYPES), "map-t", "how IPv4 crosses the IPv6 network"),
  ...DOMAIN_SETTINGS,
  bindings: repeated(
    path("F"),
    "lw4o6: a line IPV6,IPV4[,psid=N,psid-length=N] for each subscriber, or a table",
  ),
  leases: optional(path("F"), "lw4o6: follow the lease file of a natkit dhcp server"),
  noHairpin: toggle("drop traffic from one subscriber to another"),
  ipv4Addr: { ...COMMON_SETTINGS.ipv4Addr, help: "the relay's own IPv4 address (default: 192.0.0.8)" },
  ipv6Addr: {
    ...COMMON_SETTINGS.ipv6Addr,
    help: "its own IPv6 address (default: --br, or --ipv4-addr under --dmr)",
  },
  ipv4Mtu: IPV4_MTU,
  ipv6Mtu: IPV6_MTU,
};

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "br",
    summary: "the provider's relay of MAP-T, MAP-E or lw4o6",
    description:
      "A stateless Border Relay for MAP-T (RFC 7599), MAP-E (RFC 7597) or lw4o6 (RFC 7596). It routes " +
      "the subscribers' IPv4 addresses and its own prefix or address into a TUN device, and undoes that on exit.",
    examples: [
      "sudo natkit xlat br --type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --dmr 2001:db8:ffff::/64",
      "sudo natkit xlat br --type map-e --rule 2001:db8::/40,192.0.2.0/24,16 --br 2001:db8:ffff::1",
      "sudo natkit xlat br --type lw4o6 --rule 2001:db8:12::/56,192.0.2.18,0,psid-length=6,psid=52 --br 2001:db8:ffff::1",
    ],
    settings: SETTINGS,
    async configure(own, common) {
      const { type, ipv4Addr, ipv6Addr, ipv4Mtu, ipv6Mtu, leases } = own.values;
      checkLeases(own, common.values.read);
      const fixedBindings = await readBindings(own);
      const settings: BrSettings = {
        ...common.values,
        carriage: readCarriage(own, common, type),
        rules: await readRules(own, type),
        bindings: fixedBindings.length > 0 || leases !== undefined
          ? buildBindingTable(fixedBindings)
          : undefined,
        ipv4Address: ipv4Addr,
        ipv6Address: ipv6Addr,
        icmpSources: common.values.icmpSource,
        ipv4Mtu: ipv4Mtu ?? uplinkMtu(4, common.values),
        ipv6Mtu: ipv6Mtu ?? uplinkMtu(6, common.values),
        fragmentTimeout: own.values.fragmentTimeout,
        refusesHairpins: own.values.noHairpin,
      };
      const { carriage, rules, bindings } = settings;
      if (rules.length === 0 && bindings === undefined) {
        throw invalidInput(
          "there are no subscribers",
          "Give --rule 2001:db8::/40,192.0.2.0/24,16, --rules FILE or, for lw4o6, --bindings FILE or --leases FILE.",
        );
      }
      return {
        config: configureBr(settings),
        routes: brRoutes(settings),
        modeDetails: {
          ...describeCarriage(carriage),
          ruleCount: rules.length,
          bindingCount: bindings?.count ?? 0,
        },
        leases,
        // A million of them would otherwise stay in memory for nothing.
        fixedBindings: leases === undefined ? [] : fixedBindings,
      };
    },
    async start(plan) {
      const service = plan.leases === undefined
        ? await startGateway(plan)
        : await (await import("../../../lib/xlat/softwire/br_leases.ts")).startLeasedBr(plan, plan.leases);
      return {
        ...service,
        reload(next) {
          refuseChanges(plan, next, ["leases"]);
          service.reload(next);
        },
      };
    },
  });
}

function checkLeases({ values, origin }: Resolved<typeof SETTINGS>, capture: string | undefined): void {
  if (values.leases === undefined || (values.type === "lw4o6" && capture === undefined)) return;
  throw invalidInput(
    `${origin("leases")}: leases cannot be used with ${capture === undefined ? values.type : "--read"}`,
    "They feed a running relay of --type lw4o6.",
  );
}

async function readBindings({ values, origin }: Resolved<typeof SETTINGS>): Promise<Binding[]> {
  if (values.bindings.length === 0) return [];
  const { parseBindingFile } = await import("../../../lib/xlat/softwire/binding_file.ts");
  let bindings: Binding[] = [];
  for (const [index, file] of values.bindings.entries()) {
    const text = locate(`${origin("bindings", index)}`, () => readTextFile(file));
    bindings = bindings.concat(await parseBindingFile(text, file));
  }
  return bindings;
}
