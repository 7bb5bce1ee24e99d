// The default router, on any system and without privileges. Netlink would need libc, which not every Linux can load.
import { readFile } from "node:fs/promises";
import process from "node:process";
import {
  type Address,
  type Family,
  familyOf,
  isLinkLocalIpv6,
  isUnspecified,
  tryParseAddress,
} from "../ip/endpoint.ts";

export interface Gateway {
  readonly address: Address;
  /** The interface of a link-local address. */
  readonly zone?: string;
}

/** Undefined if there is none, or the system does not tell. */
export async function findDefaultGateway(family: Family): Promise<Gateway | undefined> {
  const read = (): Promise<string> => {
    if (process.platform === "linux") {
      return readFile(`/proc/net/${family === 4 ? "" : "ipv6_"}route`, "utf8");
    }
    if (process.platform === "win32") return output("route", "print", `-${family}`);
    return output("/sbin/route", "-n", "get", family === 4 ? "-inet" : "-inet6", "default");
  };
  return gatewayIn(await read().catch(() => ""), process.platform, family);
}

async function output(program: string, ...args: string[]): Promise<string> {
  // Loading it slows every start, and Linux never needs it.
  const { execFile } = await import("node:child_process");
  return new Promise((resolve) =>
    execFile(program, args, { timeout: 5000, windowsHide: true }, (_, text) => resolve(text))
  );
}

interface Route {
  readonly address: Address | undefined;
  readonly zone?: string;
  readonly metric: number;
}

/** Reads what the system printed. Only the BSDs' labels are relied on, since Windows translates its own. */
export function gatewayIn(text: string, platform: string, family: Family): Gateway | undefined {
  const read = platform === "linux" ? linuxRoutes : platform === "win32" ? windowsRoutes : bsdRoutes;
  for (const { address, zone } of read(text).sort((one, other) => one.metric - other.metric)) {
    if (address === undefined || familyOf(address) !== family || isUnspecified(address)) continue;
    return isLinkLocalIpv6(address) ? { address, zone } : { address };
  }
}

function linuxRoutes(text: string): Route[] {
  return text.split("\n").map((line) => line.trim().split(/\s+/)).flatMap((words): Route[] => {
    if (words.length === 10 && /^0{32}$/.test(words[0]) && words[1] === "00") {
      return [{ address: BigInt(`0x${words[4]}`), zone: words[9], metric: parseInt(words[5], 16) }];
    }
    if (words[1] !== "00000000" || words[7] !== "00000000") return [];
    // The kernel prints the address's four bytes as one word in the host's order.
    const address = new DataView(Uint32Array.of(parseInt(words[2], 16)).buffer).getUint32(0);
    return [{ address, metric: Number(words[6]) }];
  });
}

function windowsRoutes(text: string): Route[] {
  const ipv4 = /^\s*0\.0\.0\.0 +0\.0\.0\.0 +(?<host>\S+) +\S+ +(?<metric>\d+)/gm;
  const ipv6 = /^\s*(?<zone>\d+) +(?<metric>\d+) +::\/0\s+(?<host>\S+)/gm;
  return [...text.matchAll(ipv4), ...text.matchAll(ipv6)].map(({ groups = {} }) => ({
    address: tryParseAddress(groups.host),
    zone: groups.zone,
    metric: Number(groups.metric),
  }));
}

function bsdRoutes(text: string): Route[] {
  const [, host = "", zone] = /^\s*gateway: ([^\s%]+)(?:%(\S+))?/m.exec(text) ?? [];
  return [{ address: tryParseAddress(host), zone, metric: 0 }];
}
