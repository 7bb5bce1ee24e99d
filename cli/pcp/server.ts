import { invalidInput } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { formatIpv4, parseIpv4 } from "../../lib/ip/address.ts";
import { isForwardableIpv4 } from "../../lib/ip/special_addresses.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { DEFAULT_POLICY, type StaticRange } from "../../lib/pcp/server/policy.ts";
import type { PcpServerPlan } from "../../lib/pcp/server/service.ts";
import { isInternal } from "../../lib/stun/probe/address_kinds.ts";
import { parsePortRange } from "../../lib/xlat/napt/pool.ts";
import type { Parser } from "../framework/command.ts";
import { addService } from "../framework/service.ts";
import { defaulted, optional, repeated, required, type Resolved } from "../framework/settings.ts";
import { text, type ValueType } from "../framework/value_types.ts";
import { AUTH_SETTINGS, POLICY_SETTINGS, readPolicy } from "./server_settings.ts";

const link = { ...text("IF"), parse: parseDeviceName };

function parseHostAddress(given: string): number {
  const address = parseIpv4(given);
  if (isForwardableIpv4(address)) return address;
  throw invalidInput(`${quote(given)} is not an address that routers forward`, "Give a unicast address.");
}

const staticRange: ValueType<StaticRange> = {
  placeholder: "HOST:LO-HI",
  format: ({ host, ports }) => `${formatIpv4(host)}:${ports.join("-")}`,
  parse(given) {
    const [host, ports, ...rest] = given.split(":");
    if (ports === undefined || rest.length > 0) {
      throw invalidInput(
        `${quote(given)} is not an IPv4 host and ports`,
        "Write it as in 192.168.1.5:26624-28671.",
      );
    }
    return { host: parseHostAddress(host), ports: parsePortRange(ports) };
  },
};

const SETTINGS = {
  internal: { ...repeated(link, "a link to serve"), requiredLike: "lan0" },
  external: required(link, "wan0", "the link to the internet"),
  externalAddress: optional(
    { placeholder: "A", parse: parseHostAddress, format: formatIpv4 },
    "the IPv4 address to tell clients, if another NAT passes all its ports on to this host",
  ),
  ports: defaulted(
    { placeholder: "LO-HI", parse: parsePortRange, format: (range) => range.join("-") },
    DEFAULT_POLICY.ports,
    "the external IPv4 ports to give out",
  ),
  static: repeated(staticRange, "TCP and UDP ports that always lead to the same ports of a host"),
  ...POLICY_SETTINGS,
  ...AUTH_SETTINGS,
};

export function register(pcp: Parser): void {
  addService<typeof SETTINGS, PcpServerPlan>(pcp, {
    name: "server",
    summary: "let the hosts behind this gateway open ports, by PCP or NAT-PMP",
    description:
      "A PCP (RFC 6887, RFC 7753) and NAT-PMP (RFC 6886) server for a Linux gateway. It keeps IPv4 " +
      "forwards and IPv6 pinholes in an nftables table of its own, and stores them for its next start.",
    examples: [
      "sudo natkit pcp server --internal lan0 --external wan0",
      "sudo natkit pcp server --internal lan0 --external wan0 --ports 20000-29999 --max-ports-per-host 32",
      "sudo natkit pcp server --internal lan0 --external wan0 --external-address 203.0.113.7",
      "sudo natkit pcp server --internal lan0 --external wan0 --radius 192.0.2.9 --radius-secret testing123",
    ],
    settings: SETTINGS,
    async plan(settings) {
      const { internal, external, externalAddress, ports, static: statics } = settings.values;
      checkCombinations(settings);
      const auth = (await import("./server_auth.ts")).readAuthPolicy(settings);
      return {
        internal: [...new Set(internal)],
        external,
        publicAddress: externalAddress,
        policy: { ...readPolicy(settings), ports, statics, auth },
        isPrivate: isInternal,
        checkFirewall: (await import("./server_firewall.ts")).warnOfFirewall,
      };
    },
    derived: ({ policy: { minLifetime } }) => ({ minLifetime }),
    start: async (plan) => (await import("../../lib/pcp/server/service.ts")).startPcpServer(plan),
  });
}

function checkCombinations({ values, origin }: Resolved<typeof SETTINGS>): void {
  if (values.internal.includes(values.external)) {
    throw invalidInput(
      `${origin("external")}: ${values.external} cannot be both internal and external`,
      "Name the link to the LAN with --internal, and the link to the internet with --external.",
    );
  }
  values.static.forEach(({ ports: [first, last] }, index) => {
    const other = values.static.slice(0, index).find(({ ports }) => ports[0] <= last && first <= ports[1]);
    if (other === undefined) return;
    throw invalidInput(
      `${origin("static", index)}: ports ${first}-${last} overlap ${staticRange.format(other)}`,
      "Give each port one host.",
    );
  });
}
