// The translator under examination, as far as its status tells.
import type { Family } from "../../ip/endpoint.ts";
import { parsePrefix, type Prefix } from "../../ip/prefix.ts";
import { type Eam, parseEam } from "../../map/eam.ts";
import { type Holder, readHolder } from "../../os/tun_holder.ts";
import type { ServiceStatus } from "../../service/control_protocol.ts";
import type { Command } from "./finding.ts";
import type { Host } from "./host.ts";

export interface Subject {
  readonly device: string;
  /** Absent, like all that comes from it, where no natkit answers for the device. */
  readonly status: ServiceStatus | undefined;
  readonly holder: Holder | undefined;
  readonly mode: string | undefined;
  readonly families: readonly Family[];
  /** A CLAT or CE: IPv4 goes in, and the prefix belongs to a translator further on. */
  readonly isCustomer: boolean;
  readonly prefix: Prefix | undefined;
  readonly pool: readonly Prefix[];
  readonly eams: readonly Eam[];
  readonly ownAddresses: readonly Prefix[];
}

export function describeSubject(host: Host, device: string, status: ServiceStatus | undefined): Subject {
  const texts = (key: string): string[] => [status?.[key]].flat().filter((item) => typeof item === "string");
  const mode = texts("mode").at(0);
  const eams = texts("firstEams").map(parseEam);
  const link = host.link(device);
  // As clatd sets TAYGA up.
  const actsAsClat = eams.some(({ ipv4 }) => ipv4.length === 32 && host.isOwn(ipv4.address)) ||
    (link !== undefined && host.hasDefaultRoute(link, 4));
  return {
    device,
    status,
    holder: status && readHolder(status.pid, device),
    mode,
    families: mode === "nat44" || status?.type === "nat44" ? [4] : [4, 6],
    isCustomer: mode === "clat" || mode === "ce" ||
      (!["nat64", "br", "nat44"].includes(mode ?? "") && actsAsClat),
    prefix: texts("prefix").map(parsePrefix).at(0),
    pool: texts("pool").map((entry) => parsePrefix(entry.split(":")[0])),
    eams,
    ownAddresses: [...texts("ipv4Addr"), ...texts("ipv6Addr")].map(parsePrefix),
  };
}

/** The commands that start the translator again with more flags; none if its process cannot be seen. */
export function restart({ holder, mode }: Subject, ...flags: string[]): Command[] {
  if (holder === undefined) return [];
  const { pid, directory, command } = holder;
  // The name it was called by may not show in its command line, and decides what the arguments mean.
  const name = mode === "tayga" ? [`NATKIT_INVOKED_AS=${command.includes("xlat") ? "natkit" : "tayga"}`] : [];
  return [
    ["kill", String(pid)],
    ["tail", `--pid=${pid}`, "-s", "0.1", "-f", "/dev/null"],
    ["env", "-C", directory, ...name, ...command, ...flags],
  ];
}
