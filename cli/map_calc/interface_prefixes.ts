// The IPv6 prefixes that this host's interfaces have, from netifd on OpenWrt and else from the kernel.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { readTextFile } from "../../lib/base/files.ts";
import { tryParseIpv6 } from "../../lib/ip/address.ts";
import { isLinkLocalIpv6 } from "../../lib/ip/endpoint.ts";
import { type Ipv6Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";

export interface InterfacePrefix {
  readonly interfaceName: string;
  readonly prefix: Ipv6Prefix;
  /** Whether it was delegated, as opposed to being the subnet of an address. */
  readonly isDelegated: boolean;
}

const KERNEL_ADDRESSES = "/proc/self/net/if_inet6";
const UBUS_TIMEOUT_MS = 5000;

/** The prefixes of one interface, or of all for "*". */
export function interfacePrefixes(name: string): InterfacePrefix[] {
  const named = (all: InterfacePrefix[]): InterfacePrefix[] =>
    all.filter(({ interfaceName }) => name === "*" || interfaceName === name);
  const managed = named(fromNetifd());
  return managed.length > 0 ? managed : named(fromKernel());
}

function entry(
  interfaceName: unknown,
  text: unknown,
  length: unknown,
  isDelegated: boolean,
): InterfacePrefix[] {
  const address = typeof text === "string" ? tryParseIpv6(text) : undefined;
  const isValid = typeof length === "number" && Number.isInteger(length) && length >= 0 && length <= 128;
  if (typeof interfaceName !== "string" || address === undefined || !isValid) return [];
  // Link-local and loopback addresses would match a rule for ::/0.
  if (isLinkLocalIpv6(address) || address === 1n) return [];
  // An address on its own says nothing about its subnet, and must not overwrite the interface identifier.
  return [{ interfaceName, prefix: ipv6Prefix(address, length === 128 ? 64 : length), isDelegated }];
}

function fromNetifd(): InterfacePrefix[] {
  const dump = spawnSync("ubus", ["call", "network.interface", "dump"], {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "ignore"],
    timeout: UBUS_TIMEOUT_MS,
  });
  if (dump.status !== 0) return [];
  return listAt(parseOrNothing(dump.stdout), "interface").flatMap((network) =>
    ["ipv6-prefix", "ipv6-address"].flatMap((key) =>
      listAt(network, key).flatMap(({ address, mask }) =>
        entry(network.interface, address, mask, key === "ipv6-prefix")
      )
    )
  );
}

function parseOrNothing(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

function listAt(parent: unknown, key: string): Record<string, unknown>[] {
  const list: unknown = Object(parent)[key];
  return Array.isArray(list) ? list.map((item) => Object(item)) : [];
}

function fromKernel(): InterfacePrefix[] {
  // The portable list leaves out an interface that is down or has no carrier.
  if (!existsSync(KERNEL_ADDRESSES)) {
    return Object.entries(networkInterfaces()).flatMap(([name, addresses = []]) =>
      addresses.flatMap(({ address, cidr }) => entry(name, address, Number(cidr?.split("/")[1]), false))
    );
  }
  return readTextFile(KERNEL_ADDRESSES).split("\n").flatMap((line) => {
    const [digits, , length, , , name] = line.split(/\s+/);
    return entry(name, digits.match(/.{4}/g)?.join(":"), parseInt(length, 16), false);
  });
}
