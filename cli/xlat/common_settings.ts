import { availableParallelism } from "node:os";
import { invalidInput } from "../../lib/base/errors.ts";
import { parseDecimal, quote } from "../../lib/base/text.ts";
import { formatIpv4, formatIpv6 } from "../../lib/ip/address.ts";
import { IPV4_MINIMUM_MTU, IPV6_MINIMUM_MTU } from "../../lib/ip/header.ts";
import { formatPrefix } from "../../lib/ip/prefix.ts";
import { FRAGMENT_TIMEOUT } from "../../lib/ip/reassembly.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import { parseIcmpSource, parseOwnIpv4, parseOwnIpv6 } from "../../lib/xlat/own_address.ts";
import { anyPrefix } from "../framework/address_types.ts";
import { defaulted, optional, repeated, toggle } from "../framework/settings.ts";
import { choice, integer, path, text, type ValueType } from "../framework/value_types.ts";

/** More workers than this cost more memory than most gateways have traffic for. */
const MOST_DEFAULT_WORKERS = 4;
/** The kernel's limit on the queues of a TUN device. */
const MOST_WORKERS = 256;

const rate: ValueType<number> = {
  placeholder: "N|unlimited",
  format: (value) => value === Infinity ? "unlimited" : value,
  parse(value) {
    const perSecond = value.toLowerCase() === "unlimited" ? Infinity : parseDecimal(value, 0, 1e6);
    if (perSecond !== undefined) return perSecond;
    throw invalidInput(`${quote(value)} is not a rate`, "Give a number from 0 to 1000000, or unlimited.");
  },
};

const ipv6Mtu = integer(IPV6_MINIMUM_MTU, 0xffff);

/** The options of every xlat mode. */
export const COMMON_SETTINGS = {
  tun: defaulted({ ...text("NAME"), parse: parseDeviceName }, "natkit0", "the device to create"),
  ipv4Addr: optional(
    { placeholder: "A", parse: parseOwnIpv4, format: formatIpv4 },
    "the translator's own IPv4 address (default: --ipv6-addr translated, else 192.0.0.8)",
  ),
  ipv6Addr: optional(
    { placeholder: "A", parse: parseOwnIpv6, format: formatIpv6 },
    "the translator's own IPv6 address (default: --ipv4-addr translated)",
  ),
  icmpSource: repeated(
    { placeholder: "ADDR[/LEN]", parse: parseIcmpSource, format: formatPrefix },
    "stands in for untranslatable routers in ICMP errors, instead of the translator's own address",
  ),
  icmpRate: defaulted(rate, DEFAULT_TUNING.icmpRate, "the most ICMP errors of its own a second; 0 for none"),
  ipv4Mtu: defaulted(
    integer(IPV4_MINIMUM_MTU, 0xffff),
    DEFAULT_TUNING.ipv4Mtu,
    "the MTU of the IPv4 next hop",
  ),
  ipv6Mtu: defaulted(ipv6Mtu, DEFAULT_TUNING.ipv6Mtu, "the MTU of the IPv6 next hop"),
  lowestIpv6Mtu: defaulted(
    ipv6Mtu,
    DEFAULT_TUNING.lowestIpv6Mtu,
    "fragment IPv4 packets without DF to this size",
  ),
  udpZeroChecksum: defaulted(
    choice("compute", "drop", "forward"),
    DEFAULT_TUNING.udpZeroChecksum,
    "what to do with IPv4 UDP that has no checksum",
  ),
  tos: optional(
    integer(0, 255),
    "give every translated packet this TOS or traffic class, instead of its own",
  ),
  noStrictWkp: toggle("let 64:ff9b::/96 carry non-global IPv4 addresses"),
  route: repeated(anyPrefix, "one more route into the device"),
  noRoutes: toggle("install no routes at all"),
  datapath: defaulted(
    choice("auto", "kernel", "userspace"),
    "auto",
    "where ordinary TCP and UDP are translated; auto is the kernel if it can",
  ),
  workers: defaulted(
    integer(1, MOST_WORKERS),
    Math.min(availableParallelism(), MOST_DEFAULT_WORKERS),
    "packet threads, each with a queue of the device",
  ),
  read: optional(path("IN"), "translate a pcap or pcapng file (- for stdin) instead of live traffic"),
  write: optional(path("OUT"), "with --read: write the result as a pcap file (- for stdout)"),
  explain: toggle("print a line for each packet: what was done, and why"),
};

/** For the modes that reassemble. */
export const FRAGMENT_TIMEOUT_SETTING = defaulted(
  integer(FRAGMENT_TIMEOUT.least, FRAGMENT_TIMEOUT.most, "SECONDS"),
  FRAGMENT_TIMEOUT.usual,
  "how long a datagram's fragments may take to come",
);
