// Works out what a CLAT should be doing now: its uplink, prefix and addresses, or why it has none.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { formatIpv6, type Ipv4 } from "../../ip/address.ts";
import { formatPrefix, type Ipv6Prefix } from "../../ip/prefix.ts";
import { namespaceId } from "../../os/namespace.ts";
import type { Netlink } from "../../os/netlink.ts";
import type { Link } from "../../os/network_state.ts";
import type { Device } from "../gateway/gateway.ts";
import { neutralAddress } from "./addresses.ts";
import { Claim, type Wanted } from "./claim.ts";
import type { Tally } from "./counters.ts";
import { Discovery, type FoundPrefix, type Surroundings } from "./discovery.ts";
import type { Attachment } from "./host_setup.ts";
import {
  chooseHome,
  chooseIpv4,
  findNativeIpv4,
  findUplink,
  type Home,
  linkOfAddress,
  type Network,
} from "./network.ts";
import type { ClatSettings } from "./settings.ts";

export interface Course {
  readonly state: "active" | "probing" | "waiting" | "standby";
  /** Why it is not active. */
  readonly reason?: string;
  readonly uplink?: Link;
  readonly found?: FoundPrefix;
  readonly attachment?: Attachment;
}

/** Changes when a link has been down, after which it may be on another network. */
const sessionOf = (link: Link | undefined): string => `${link?.index} ${link?.name} ${link?.carrierChanges}`;

export class Navigator {
  readonly #netlink: Netlink;
  readonly #tun: number;
  readonly #tally: Tally;
  /** Unknown to the network, and the same for every run on this device until the next boot. */
  readonly #secret: string;
  #discovery: { readonly session: string; readonly on: Discovery } | undefined;
  #claim: { readonly purpose: string; readonly on: Claim } | undefined;
  #home: Home | undefined;
  #ipv4: Ipv4 | undefined;

  constructor(netlink: Netlink, { name, index }: Device, tally: Tally) {
    this.#netlink = netlink;
    this.#tun = index;
    this.#secret = `${readFileSync("/proc/sys/kernel/random/boot_id", "utf8")} ${namespaceId()} ${name}`;
    this.#tally = tally;
  }

  steer(settings: ClatSettings, network: Network & Surroundings, now: number): Course {
    const search = findUplink(network, settings.uplink);
    const uplink = typeof search === "string" ? undefined : search;
    const discovery = this.#discoverOn(settings.prefix ? undefined : uplink, now);
    discovery?.listen(now);
    const configured: FoundPrefix | undefined = settings.prefix &&
      { prefix: settings.prefix, source: "configured" };
    const native = findNativeIpv4(network, uplink);
    if (native) {
      return this.#idle({
        state: "standby",
        reason: `${native.name} has native IPv4`,
        uplink,
        found: configured,
      });
    }
    if (!uplink) return this.#idle({ state: "waiting", reason: `${search}`, found: configured });

    const found = configured ?? discovery?.find(network, now);
    const wait = (reason: string): Course => this.#idle({ state: "waiting", reason, uplink, found });
    if (!found) return wait(`no NAT64 prefix from the routers or DNS of ${uplink.name}; --prefix names one`);
    const ipv4Address = this.#ipv4 = settings.ipv4Address ?? chooseIpv4(network, this.#tun, this.#ipv4);
    if (ipv4Address === undefined) {
      return wait("every address of 192.0.0.0/29 is taken; --ipv4-addr names another");
    }
    const wanted = this.#wanted(settings, network, uplink, found.prefix, ipv4Address);
    if (typeof wanted === "string") return wait(wanted);

    if (this.#claim?.purpose !== wanted.purpose) {
      this.#claim?.on.close();
      this.#claim = { purpose: wanted.purpose, on: new Claim(this.#netlink, wanted, this.#tally) };
    }
    const claim = this.#claim.on;
    claim.advance(now);
    if (claim.state !== "held" && claim.isRefused) {
      const what = settings.ipv6Address === undefined
        ? "every address that was tried"
        : formatIpv6(claim.address);
      return { state: "waiting", reason: `a neighbour on ${wanted.link?.name} has ${what}`, uplink, found };
    }
    if (claim.state !== "held") {
      return {
        state: "probing",
        reason: `checking that no neighbour has ${formatIpv6(claim.address)}`,
        uplink,
        found,
      };
    }
    const attachment: Attachment = {
      uplink,
      prefix: found.prefix,
      ipv4Address,
      ipv6Address: claim.address,
      proxyLink: wanted.link?.hasNeighbours ? wanted.link : undefined,
      uplinkMtu: Math.min(uplink.mtu, discovery?.advertisedMtu ?? Infinity),
    };
    return { state: "active", uplink, found, attachment };
  }

  close(): void {
    this.#dropClaim();
    this.#discoverOn(undefined, 0);
  }

  /** The IPv6 address to claim, or why there can be none. A claim lasts as long as its purpose. */
  #wanted(
    { ipv6Address }: ClatSettings,
    network: Network,
    uplink: Link,
    prefix: Ipv6Prefix,
    ipv4: Ipv4,
  ): Wanted & { purpose: string } | string {
    const trial = this.#claim?.on.address;
    if (ipv6Address !== undefined) {
      // An address on trial is a /128, and may be seen for a moment after the trial ends.
      if (
        network.addresses.some(({ address, subnet }) =>
          address === ipv6Address && (address !== trial || subnet.length < 128)
        )
      ) {
        return `${formatIpv6(ipv6Address)} is this host's own address, and --ipv6-addr needs a spare one`;
      }
      const link = linkOfAddress(network, ipv6Address);
      return { link, purpose: `${sessionOf(link)} ${ipv6Address}`, propose: () => ipv6Address };
    }
    const home = this.#home = chooseHome(network, uplink, this.#home, trial);
    if (!home) return `${uplink.name} has no IPv6 subnet to take an address from; --ipv6-addr names one`;
    // As in RFC 7217. The NAT64 knows connections by this address, so they can outlast a restart or a lost carrier.
    const place = [home.link.name, formatPrefix(home.subnet), formatPrefix(prefix), ipv4].join(" ");
    const draw = (attempt: number): bigint =>
      createHash("sha256").update(`${this.#secret} ${place} ${attempt}`).digest().readBigUInt64BE();
    return {
      link: home.link,
      purpose: `${sessionOf(home.link)} ${place}`,
      propose: (attempt) => neutralAddress(home.subnet, prefix, ipv4, draw(attempt)),
    };
  }

  #idle(course: Course): Course {
    this.#dropClaim();
    return course;
  }

  #dropClaim(): void {
    this.#claim?.on.close();
    this.#claim = undefined;
  }

  #discoverOn(uplink: Link | undefined, now: number): Discovery | undefined {
    const session = sessionOf(uplink);
    if (this.#discovery?.session !== session) {
      this.#discovery?.on.close();
      this.#discovery = undefined;
      if (uplink) this.#discovery = { session, on: new Discovery(uplink, this.#tally, now) };
    }
    return this.#discovery?.on;
  }
}
