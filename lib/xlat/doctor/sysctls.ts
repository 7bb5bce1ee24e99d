// Forwarding and reverse-path filtering (the kernel's Documentation/networking/ip-sysctl).
import { formatPrefix } from "../../ip/prefix.ts";
import { lookUpRoute } from "../../os/route_lookup.ts";
import { readSysctl, sysctlName } from "../../os/sysctl.ts";
import type { Sysctl } from "../../service/sysctl_journal.ts";
import { planForwarding } from "../gateway/forwarding.ts";
import { type Command, fault, type Finding, listed, ok, unchecked, warning } from "./finding.ts";
import { type Host, samplesOf } from "./host.ts";
import type { Subject } from "./subject.ts";

function setting(settings: readonly Sysctl[]): Command {
  return ["sysctl", "-w", ...settings.map(([key, value]) => `${sysctlName(key)}=${value}`)];
}

export function checkForwarding(host: Host, subject: Subject): Finding[] {
  return subject.families.map((family) => (family === 4 ? ipv4Forwarding : ipv6Forwarding)(host, subject));
}

function noteOnStart({ status }: Subject): string {
  return status ? "" : " Every mode but tayga turns on what it needs when it starts.";
}

/** The switch of the link that a packet comes in by is the one that counts. */
function ipv4Forwarding(host: Host, subject: Subject): Finding {
  const { device, mode, isCustomer } = subject;
  const key = (name: string): string => `ipv4/conf/${name}/forwarding`;
  const others = host.onwardLinks(4, device).map(({ name }) => name);
  const off = [host.link(device) ? device : "default", ...others].filter((name) =>
    readSysctl(key(name)) === "0"
  );
  if (off.length === 0) return ok("IPv4 is forwarded.");
  const isGlobal = readSysctl("ipv4/ip_forward") === "0";
  const fix = setting(isGlobal ? [["ipv4/ip_forward", "1"]] : off.map((name) => [key(name), "1"]));
  const message = isGlobal ? "IPv4 forwarding is off." : `IPv4 is not forwarded from ${listed(off)}.`;
  if (isCustomer && mode !== "ce") {
    return others.length === 0
      ? ok("A CLAT that serves only its own host needs no IPv4 forwarding.")
      : warning(`${message} The CLAT serves this host, but no LAN.`, fix);
  }
  const isCutOff = off.includes(device) || others.every((name) => off.includes(name));
  return (isCutOff ? fault : warning)(message + noteOnStart(subject), fix);
}

function ipv6Forwarding(host: Host, subject: Subject): Finding {
  const global = readSysctl("ipv6/conf/all/forwarding");
  if (global === undefined) return fault("This kernel has IPv6 turned off. Boot it without ipv6.disable=1.");
  const disabled = `ipv6/conf/${subject.device}/disable_ipv6`;
  if (readSysctl(disabled) === "1") {
    return fault(`IPv6 is turned off on ${subject.device}.`, setting([[disabled, "0"]]));
  }
  if (global !== "0") return ok("IPv6 is forwarded.");
  const isForced = (name: string): boolean => readSysctl(`ipv6/conf/${name}/force_forwarding`) === "1";
  const forced = host.onwardLinks(6, subject.device).map(({ name }) => name).filter(isForced);
  if (isForced(subject.device) && forced.length > 0) {
    return ok(`IPv6 is forwarded to and from ${listed(forced)}.`);
  }
  // The plan also keeps the default routes that routers have advertised.
  const fix = setting(planForwarding().apply.filter(([key]) => key.startsWith("ipv6/")));
  return fault(`IPv6 forwarding is off.${noteOnStart(subject)}`, fix);
}

const MOST_SOURCES = 64;

/** Asks the kernel whether it would take a packet from each IPv4 source that leaves the device. */
export function checkReversePath(host: Host, subject: Subject): Finding[] {
  const { device, pool, eams, ownAddresses, isCustomer } = subject;
  const link = host.link(device);
  const key = (name: string): string => `ipv4/conf/${name}/rp_filter`;
  const level = (name: string): number => Number(readSysctl(key(name)) ?? 0);
  const all = level("all");
  if (Math.max(all, level(link ? device : "default")) === 0) {
    return [ok(`No reverse-path filter applies to ${device}.`)];
  }
  if (!link) {
    return [unchecked(`rp_filter is on. What it drops depends on the routes, and ${device} is not there.`)];
  }

  const routed = host.routesVia(link, 4).map(({ prefix }) => prefix);
  const inner = eams.filter(({ ipv6 }) => !host.linksToward(ipv6).includes(link.index)).map(({ ipv4 }) =>
    ipv4
  );
  const sources = [...isCustomer ? [] : [...ownAddresses, ...pool, ...inner], ...routed]
    .filter(({ family }) => family === 4).slice(0, MOST_SOURCES);
  const target = isCustomer ? host.addressesOn(link, 4).at(0)?.address : undefined;
  const destination = target ??
    host.onwardLinks(4, device).flatMap((onward) => host.routesVia(onward, 4))
      .flatMap(({ prefix }) => samplesOf(prefix)).find((address) => !host.isOwn(address));
  const answers = sources.flatMap((prefix) => {
    const source = samplesOf(prefix).find((address) => !host.isOwn(address));
    if (source === undefined || destination === undefined) return [];
    const route = lookUpRoute(destination, { source, device: link.index });
    return [{ prefix, code: route instanceof Error ? route.code : undefined }];
  });
  const refused = answers.filter(({ code }) => code === "EXDEV" || code === "EINVAL");
  if (refused.length === 0) {
    return answers.length === 0 || answers.some(({ code }) => code !== undefined)
      ? [unchecked("rp_filter is on, and cannot be judged until forwarding and the routes are right.")]
      : [ok(`rp_filter is on, and passes ${listed(answers.map(({ prefix }) => formatPrefix(prefix)))}.`)];
  }
  // The higher of "all" and a link's own applies, so the other links take over what "all" gave them.
  const others = ["default", ...host.links.map(({ name }) => name)].filter((name) =>
    name !== device && level(name) < all
  );
  return [fault(
    `rp_filter drops what leaves ${device} from ${
      listed(refused.map(({ prefix }) => formatPrefix(prefix)))
    }. ` +
      "The fix turns it off for this device alone.",
    setting([...others.map((name): Sysctl => [key(name), String(all)]), [key("all"), "0"], [
      key(device),
      "0",
    ]]),
  )];
}
