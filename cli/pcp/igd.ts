import { invalidInput } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { MOST_MAPPINGS } from "../../lib/igd/mapping.ts";
import type { IgdPlan } from "../../lib/igd/service.ts";
import { type Endpoint, familyOf, formatEndpoint, isUnicast, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { SERVER_PORT } from "../../lib/pcp/wire/constants.ts";
import type { Parser } from "../framework/command.ts";
import { addService, type ServiceSettings } from "../framework/service.ts";
import { defaulted, optional, required } from "../framework/settings.ts";
import { integer, path, text, type ValueType } from "../framework/value_types.ts";
import { CREDENTIAL_SETTINGS, readCredentials } from "./credentials.ts";

const link = { ...text("IF"), parse: parseDeviceName };

const serverAddress: ValueType<Endpoint> = {
  placeholder: "A",
  format: formatEndpoint,
  parse(value) {
    const server = parseEndpoint(value, SERVER_PORT);
    if (isUnicast(server.address)) return server;
    throw invalidInput(
      `${quote(value)} is not the address of one host`,
      "Give the PCP server's own address.",
    );
  },
};

const SETTINGS = {
  internal: required(link, "br0", "the interface that faces the UPnP devices"),
  server: required(serverAddress, "192.0.2.1", "the PCP server, as ADDRESS[:PORT]"),
  external: optional(link, "the interface on which this host masquerades, if it is a NAT itself"),
  dhcpLeases: optional(path(), "dnsmasq's lease file: a host's mappings end with its lease"),
  httpPort: defaulted(integer(1, 65535, "PORT"), 5000, "the TCP port for descriptions, actions and events"),
  igdVersion: defaulted(integer(1, 2, "1|2"), 2, "1 hides IGD:2 from devices that it confuses"),
  friendlyName: defaulted(text("TEXT"), "natkit gateway", "the name that devices show"),
  maxMappings: defaulted(integer(1, MOST_MAPPINGS), 1024, "the most mappings of all hosts together"),
  maxMappingsPerHost: defaulted(integer(1, MOST_MAPPINGS), 128, "the most mappings of one host"),
  ...CREDENTIAL_SETTINGS,
};

export function register(pcp: Parser): void {
  addService<typeof SETTINGS, IgdPlan>(pcp, {
    name: "igd",
    summary: "let UPnP devices open ports on a PCP server",
    description:
      "Acts as a UPnP Internet Gateway Device, and makes each port mapping at a PCP server (RFC 6970). " +
      "With --external it also forwards the port through this host's own NAT. Without, the server must " +
      "allow THIRD_PARTY from this host.",
    examples: [
      "sudo natkit pcp igd --internal br0 --server 100.64.0.1 --external eth0",
      "natkit pcp igd --internal br0 --server 192.0.2.1",
      "natkit pcp igd --internal br0 --server 192.0.2.1 --igd-version 1 --check",
    ],
    settings: SETTINGS,
    plan: async (settings) => ({ ...planOf(settings), credentials: await readCredentials(settings) }),
    derived: () => ({}),
    async start(plan) {
      const service = await (await import("../../lib/igd/service.ts")).IgdService.start(plan);
      if (plan.external !== undefined) (await import("./server_firewall.ts")).warnOfFirewall();
      return service;
    },
  });
}

function planOf({ values, origin }: ServiceSettings<typeof SETTINGS>): IgdPlan {
  const { internal, external, server } = values;
  if (external === internal) {
    throw invalidInput(
      `${origin("external")}: ${quote(internal)} is also the internal interface`,
      "Name the interface towards the PCP server, or leave it out if this host is no NAT.",
    );
  }
  if (external !== undefined && familyOf(server.address) === 6) {
    throw invalidInput(
      `${origin("server")}: ${formatEndpoint(server)} is IPv6, and the NAT on ${quote(external)} is IPv4`,
      "Give the server's IPv4 address, or leave out --external.",
    );
  }
  return { ...values, igdVersion: values.igdVersion === 1 ? 1 : 2 };
}
