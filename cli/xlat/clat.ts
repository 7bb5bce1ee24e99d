import { invalidInput } from "../../lib/base/errors.ts";
import { formatIpv4, formatIpv6 } from "../../lib/ip/address.ts";
import { IPV4_MINIMUM_MTU, IPV6_MINIMUM_MTU } from "../../lib/ip/header.ts";
import { contains, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { log } from "../../lib/service/log.ts";
import { SERVICE_ADDRESSES } from "../../lib/xlat/clat/addresses.ts";
import { startClat } from "../../lib/xlat/clat/service.ts";
import { type ClatSettings, configureClat, type Mapping } from "../../lib/xlat/clat/settings.ts";
import { DUMMY_IPV4 } from "../../lib/xlat/own_address.ts";
import { translationPrefix } from "../framework/address_types.ts";
import type { Parser } from "../framework/command.ts";
import { optional, type Resolved } from "../framework/settings.ts";
import { integer, text } from "../framework/value_types.ts";
import { COMMON_SETTINGS, FRAGMENT_TIMEOUT_SETTING } from "./common_settings.ts";
import { addMode } from "./mode.ts";

const SETTINGS = {
  uplink: optional(
    { ...text("IF"), parse: parseDeviceName },
    "the link to the NAT64 (default: the one with the IPv6 default route)",
  ),
  prefix: optional(
    translationPrefix,
    "the NAT64's prefix (default: learnt from router advertisements or DNS)",
  ),
  ipv4Addr: {
    ...COMMON_SETTINGS.ipv4Addr,
    help: "the host's IPv4 address (default: a free one in 192.0.0.0/29)",
  },
  ipv6Addr: {
    ...COMMON_SETTINGS.ipv6Addr,
    help:
      "the spare IPv6 address that stands for it (default: a checksum-neutral one in the uplink's subnet)",
  },
  ipv4Mtu: optional(
    integer(IPV4_MINIMUM_MTU, 0xffff),
    "the largest IPv4 packet (default: what fits the IPv6 MTU)",
  ),
  ipv6Mtu: optional(
    integer(IPV6_MINIMUM_MTU, 0xffff),
    "the MTU of the IPv6 next hop (default: the uplink's)",
  ),
  fragmentTimeout: FRAGMENT_TIMEOUT_SETTING,
};

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "clat",
    summary: "give an IPv6-only host or router working IPv4 (RFC 6877)",
    description:
      "The customer side of 464XLAT (RFC 6877). It learns the NAT64 prefix, takes an address, and " +
      "routes IPv4 through the NAT64. It follows the network, stands aside for native IPv4, and undoes its " +
      "changes to the host on exit.",
    examples: [
      "sudo natkit xlat clat",
      "sudo natkit xlat clat --uplink wlan0 --prefix 64:ff9b::/96",
      "sudo natkit xlat clat --ipv6-addr 2001:db8:6::464 --explain",
    ],
    settings: SETTINGS,
    configure(own, { values: common }) {
      checkAddresses(own, common.tun);
      const { uplink, prefix, ipv4Addr, ipv6Addr, ipv4Mtu, ipv6Mtu, fragmentTimeout } = own.values;
      const settings: ClatSettings = {
        ...common,
        uplink,
        prefix,
        ipv4Address: ipv4Addr,
        ipv6Address: ipv6Addr,
        ipv4Mtu,
        ipv6Mtu,
        fragmentTimeout,
        strictWkp: !common.noStrictWkp,
        icmpSources: common.icmpSource,
      };
      const mapping = common.read === undefined ? undefined : captureMapping(settings);
      return { settings, config: configureClat(settings, mapping), routes: [], modeDetails: {} };
    },
    // What is left open is learnt while running, so there is nothing more to show.
    derived: ({ settings: { ipv4Address, ipv6Address, ipv4Mtu, ipv6Mtu } }) => ({
      ipv4Addr: ipv4Address,
      ipv6Addr: ipv6Address,
      ipv4Mtu,
      ipv6Mtu,
    }),
    start: startClat,
  });
}

function checkAddresses({ values, origin }: Resolved<typeof SETTINGS>, tun: string): void {
  const { uplink, prefix, ipv4Addr, ipv6Addr } = values;
  if (uplink === tun) {
    throw invalidInput(
      `${origin("uplink")}: ${tun} is the CLAT's own device`,
      "Name the link that has IPv6.",
    );
  }
  if (ipv4Addr === DUMMY_IPV4) {
    throw invalidInput(
      `${origin("ipv4Addr")}: ${formatIpv4(ipv4Addr)} is the source of the translator's own errors`,
      "Use another address, such as 192.0.0.4.",
    );
  }
  if (prefix && ipv6Addr !== undefined && contains(prefix, ipv6Prefix(ipv6Addr, 128))) {
    throw invalidInput(
      `${origin("ipv6Addr")}: ${formatIpv6(ipv6Addr)} is inside the NAT64's prefix`,
      "Use a spare address of this host's own network.",
    );
  }
}

function captureMapping({ uplink, prefix, ipv4Address, ipv6Address }: ClatSettings): Mapping {
  if (prefix === undefined || ipv6Address === undefined) {
    throw invalidInput(
      `--read: a capture has no network to learn ${prefix ? "the CLAT's address" : "the prefix"} from`,
      "Give both --prefix and --ipv6-addr.",
    );
  }
  if (uplink !== undefined) log.warn`--uplink has no effect on a capture`;
  return { prefix, ipv6Address, ipv4Address: ipv4Address ?? SERVICE_ADDRESSES[0], uplinkMtu: undefined };
}
