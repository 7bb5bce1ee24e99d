// What a tayga.conf means as a whole.
import { dirname, resolve } from "node:path";
import { invalidInput } from "../../base/errors.ts";
import { type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import { contains, formatPrefix, ipv4Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { buildEamTable } from "../../map/eam.ts";
import type { LocatedEam } from "../../map/eam_file.ts";
import { DEFAULT_TUNING, type TranslatorConfig } from "../config.ts";
import { embedOwnAddress } from "../own_address.ts";
import type { TaygaConf } from "./conf.ts";
import type { LeaseMemory } from "./leases.ts";
import type { TaygaRules } from "./mapper.ts";

const UDP_MODES = { drop: "drop", calc: "compute", fwd: "forward" } as const;

/** Checks that nothing is missing, and fills in the defaults. `file` is an absolute path. */
export function completeConf(given: TaygaConf, file: string, defaultWorkers: number): TaygaConf {
  const lacking = (what: string, line: string): Error =>
    invalidInput(`${file}: ${what}`, `Add a line such as "${line}".`);
  if (given["tun-device"].length === 0) throw lacking("tun-device is missing", "tun-device nat64");
  if (given["ipv4-addr"].length === 0) throw lacking("ipv4-addr is missing", "ipv4-addr 192.168.255.1");
  if (given.prefix.length + given.map.length + given["map-file"].length === 0) {
    throw lacking("there is no prefix and no map", "prefix 2001:db8:64::/96");
  }
  const orElse = <T>(uses: readonly { value: T; origin: string }[], value: T): typeof uses =>
    uses.length > 0 ? uses : [{ value, origin: file }];
  const strict = orElse(given["wkpf-strict"], true);
  const ownIpv6 = (): Ipv6 => {
    if (given.prefix.length === 0) {
      throw lacking("without a prefix, ipv6-addr is needed", "ipv6-addr 2001:db8::2");
    }
    const [{ value: prefix, origin }] = given.prefix;
    const own = embedOwnAddress(given["ipv4-addr"][0].value, prefix, strict[0].value);
    if (isForwardableIpv6(ipv6ToWords(own))) return own;
    throw invalidInput(
      `${origin}: routers do not forward packets from ${formatPrefix(prefix)}`,
      "Use a unicast prefix, such as 64:ff9b::/96.",
    );
  };
  const base = given["data-dir"].at(0)?.value ?? dirname(file);
  return {
    ...given,
    "ipv6-addr": orElse(given["ipv6-addr"], given["ipv6-addr"].at(0)?.value ?? ownIpv6()),
    "wkpf-strict": strict,
    "map-file": given["map-file"].map((use) => ({ ...use, value: resolve(base, use.value) })),
    "udp-cksum-mode": orElse(given["udp-cksum-mode"], "drop"),
    "offlink-mtu": orElse(given["offlink-mtu"], IPV6_MINIMUM_MTU),
    "tun-up": orElse(given["tun-up"], false),
    "workers": orElse(given.workers, defaultWorkers).map((use) => ({
      ...use,
      value: Math.max(1, use.value),
    })),
  };
}

/** The maps of a completed configuration and of its `map-file`, checked against each other. */
export interface Maps {
  readonly list: readonly LocatedEam[];
  readonly table: TaygaRules["eams"];
}

export function combineMaps(conf: TaygaConf, fromFile: readonly LocatedEam[]): Maps {
  const list = [...conf.map.map(({ value, origin }) => ({ ...value, origin })), ...fromFile];
  const own = [ipv4Prefix(conf["ipv4-addr"][0].value, 32), ipv6Prefix(conf["ipv6-addr"][0].value, 128)];
  for (const { ipv4, ipv6, origin } of list) {
    const taken = [ipv4, ipv6].find((side, index) => contains(own[index], side));
    if (taken === undefined) continue;
    throw invalidInput(
      `${origin}: ${formatPrefix(taken)} is the translator's own address`,
      "Give the map or the translator another address.",
    );
  }
  return { list, table: buildEamTable(list, (index) => list[index].origin) };
}

/** `mtu` is the device's, which TAYGA takes for that of both next hops. */
export function configureTayga(
  conf: TaygaConf,
  maps: Maps,
  leases: LeaseMemory | undefined,
  mtu: number,
): TranslatorConfig & { readonly rules: TaygaRules } {
  const ipv4Address = conf["ipv4-addr"][0].value;
  const deviceAddresses = conf["tun-ip"].map(({ value }) => value.address);
  return {
    ...DEFAULT_TUNING,
    rules: {
      mode: "tayga",
      prefix: conf.prefix.at(0)?.value,
      eams: maps.table,
      strictWkp: conf["wkpf-strict"][0].value,
      leases,
      ownAddresses: [ipv4Address, ...deviceAddresses.filter((address) => typeof address === "number")],
    },
    ipv4Address,
    ipv6Address: conf["ipv6-addr"][0].value,
    icmpSources: [],
    ipv4Mtu: mtu,
    ipv6Mtu: Math.max(mtu, IPV6_MINIMUM_MTU),
    lowestIpv6Mtu: conf["offlink-mtu"][0].value,
    udpZeroChecksum: UDP_MODES[conf["udp-cksum-mode"][0].value],
  };
}
