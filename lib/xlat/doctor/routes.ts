// The routes that bring the translator its packets, and those that take them on.
import { type Family, formatAddress } from "../../ip/endpoint.ts";
import { comparePrefixes, contains, formatPrefix, type Prefix } from "../../ip/prefix.ts";
import type { Link } from "../../os/network_state.ts";
import { RT_TABLE_MAIN } from "../../os/rtnetlink.ts";
import { type Command, fault, type Finding, listed, ok, unchecked, warning } from "./finding.ts";
import type { Host } from "./host.ts";
import type { Subject } from "./subject.ts";

/** The prefixes routed into the device for translation, as opposed to the translator's own addresses. */
export function trafficRoutes(
  host: Host,
  link: Link,
  { ownAddresses, mode }: Subject,
  family: Family,
): Prefix[] {
  const routes = host.routesVia(link, family).map(({ prefix }) => prefix);
  // The other modes also translate to their own addresses.
  if (mode !== "siit" && mode !== "tayga") return routes;
  return routes.filter((prefix) => !ownAddresses.some((own) => comparePrefixes(own, prefix) === 0));
}

export function checkRoutesIn(host: Host, subject: Subject): Finding[] {
  const { device, status, holder, prefix, pool, eams, isCustomer } = subject;
  const link = host.link(device);
  if (!link) return [unchecked(`There is no device ${device} yet.`)];
  if (isCustomer && typeof status?.reason === "string") {
    return [warning(`It is not translating at present: ${status.reason}.`)];
  }
  if (!link.isUp && !status) return [fault(`${device} is down, or no program has it open.`, setUp(link))];

  const findings = link.isUp ? [] : [fault(`${device} is down.`, setUp(link))];
  const leadsIn = (wanted: Prefix): boolean =>
    // Part of it is enough: the rest may belong to another translator.
    [
      wanted,
      ...trafficRoutes(host, link, subject, wanted.family).filter((route) => contains(wanted, route)).slice(
        0,
        8,
      ),
    ]
      .some((part) => host.linksToward(part).includes(link.index));
  // Either side of a map may be the one that stands for the other.
  const mapped = eams.filter(({ ipv4, ipv6 }) => !leadsIn(ipv6) || host.isOwn(ipv4.address))
    .map(({ ipv4, ipv6 }) => host.addresses.some(({ subnet }) => contains(subnet, ipv4)) ? ipv6 : ipv4);
  const missing = [...prefix && !isCustomer ? [prefix] : [], ...pool, ...mapped].filter((wanted) =>
    !leadsIn(wanted)
  );
  for (const wanted of missing) findings.push(explainMissing(host, link, wanted));

  const lost = Number(status?.routeCount ?? 0) - host.routesVia(link).length;
  if (holder && lost > missing.length) {
    const message = `Routes that natkit made into ${device} are gone: ${lost}. A reload puts them back.`;
    return [...findings, fault(message, ["kill", "-HUP", String(holder.pid)])];
  }
  for (const family of subject.families) {
    if (
      trafficRoutes(host, link, subject, family).length > 0 ||
      missing.some((wanted) => wanted.family === family)
    ) continue;
    const message = `No IPv${family} is routed into ${device}.`;
    findings.push(
      isCustomer && family === 4
        ? fault(message, ["ip", "route", "add", "default", "dev", device, "metric", "1000"])
        : fault(
          `${message} For PREFIX, put the IPv${family} addresses that stand for the other side's hosts.`,
          ["ip", `-${family}`, "route", "add", "PREFIX", "dev", device],
        ),
    );
  }
  if (findings.length > 0) return findings;
  const routed = subject.families.flatMap((family) => trafficRoutes(host, link, subject, family));
  return [ok(`${device} gets ${listed(routed.map(formatPrefix))}.`)];
}

function setUp({ name }: Link): Command {
  return ["ip", "link", "set", name, "up"];
}

function explainMissing(host: Host, link: Link, wanted: Prefix): Finding {
  const text = formatPrefix(wanted);
  const aside = host.routesVia(link).find(({ prefix, table }) =>
    table !== RT_TABLE_MAIN && contains(prefix, wanted)
  );
  if (aside) {
    return unchecked(`${text} goes into ${link.name} only where a routing rule picks table ${aside.table}.`);
  }
  const rival = host.links.find(({ index }) => host.linksToward(wanted).includes(index));
  const isContested = host.routes.some(({ prefix }) => comparePrefixes(prefix, wanted) === 0);
  return fault(
    `${text} is ${rival ? `routed to ${rival.name}, not` : "not routed"} into ${link.name}.`,
    [
      "ip",
      "route",
      "replace",
      text,
      "dev",
      link.name,
      ...isContested && wanted.family === 6 ? ["metric", "1"] : [],
    ],
  );
}

export function checkRoutesOnward(host: Host, subject: Subject): Finding[] {
  return subject.families.map((family) => {
    const { device, mode, isCustomer, prefix, eams } = subject;
    const links = host.onwardLinks(family, device);
    if (isCustomer && family === 4 && links.length === 0) return ok("IPv4 ends at this host.");
    const own = host.link(device)?.index;
    const fixFor = (destination: string): Command[] => routeOut(host, device, family, destination);
    if (links.length === 0) {
      return fault(`No IPv${family} route leads out of this host.`, ...fixFor("default"));
    }

    // Where one side of a map goes into the device, the other is a real host's.
    const hosts = eams.flatMap(({ ipv4, ipv6 }) => {
      const [real, standIn] = family === 4 ? [ipv4, ipv6] : [ipv6, ipv4];
      return !isCustomer && own !== undefined && host.linksToward(standIn).includes(own) ? [real] : [];
    });
    const stranded = [...isCustomer && prefix?.family === family ? [prefix] : [], ...hosts].find((wanted) =>
      !host.isOwn(wanted.address) && host.linksToward(wanted).every((index) => index === own)
    );
    if (stranded) {
      const text = formatPrefix(stranded);
      return fault(`Translated packets for ${text} have no route onward.`, ...fixFor(text));
    }
    const uplinks = links.filter((link) => host.hasDefaultRoute(link, family));
    if (uplinks.length > 0) {
      return ok(`IPv${family} has a default route by ${listed(uplinks.map(({ name }) => name))}.`);
    }
    const reached = links.flatMap((link) => host.routesVia(link, family)).map((route) =>
      formatPrefix(route.prefix)
    );
    const message = `IPv${family} has no default route, and reaches only ${listed(reached)}.`;
    const needsInternet = family === 4 && !isCustomer &&
      (mode === "nat64" || mode === "br" || subject.pool.length > 0);
    return needsInternet ? warning(message, ...fixFor("default")) : ok(message);
  });
}

/** Raises a link that has an address and is down, or else routes by a router that another route names. */
function routeOut(host: Host, device: string, family: Family, destination: string): Command[] {
  const down = host.links.filter((link) =>
    !link.isUp && link.name !== device && host.addressesOn(link, family).length > 0
  );
  const links = host.onwardLinks(family, device);
  if (links.length === 0 && down.length > 0) return down.map(setUp);
  const ways = links.flatMap((link) =>
    host.routesVia(link, family).flatMap(({ hops }) => hops).flatMap(({ device, gateway }) =>
      gateway === undefined || device !== link.index ? [] : [[formatAddress(gateway), "dev", link.name]]
    )
  );
  return [["ip", `-${family}`, "route", "replace", destination, "via", ...ways.at(0) ?? ["ROUTER"]]];
}
