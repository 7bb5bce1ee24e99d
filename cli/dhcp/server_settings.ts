import { SOFTWIRE_TYPES } from "../../lib/dhcp/s46_container.ts";
import { SYSTEM_PORTS } from "../../lib/map/port_set.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import { DUMMY_IPV4 } from "../../lib/xlat/own_address.ts";
import { ipv4Address, ipv6Address } from "../framework/address_types.ts";
import { defaulted, optional, repeated, toggle } from "../framework/settings.ts";
import { choice, integer, path, text } from "../framework/value_types.ts";
import { END_USER_PREFIX } from "./client_settings.ts";
import { CONTAINER_SETTINGS } from "./encode.ts";
import { addressPool, prefixPool, reservedPorts, sharedPool } from "./server_pools.ts";

const YEAR_SECONDS = 365 * 86400;
/** A JavaScript Map holds 2^24 entries. */
const MOST_ENTRIES = 4_000_000;

export const LEASE_FILE = optional(path(), "the leases (default: dhcp-server.sqlite in the state directory)");

export const SERVER_SETTINGS = {
  interface: {
    ...repeated({ ...text("IF"), parse: parseDeviceName }, "an interface that clients or relays reach"),
    requiredLike: "eth1",
  },
  prefixPool: repeated(
    prefixPool,
    "prefixes to delegate; add ,link=IF or ,link=PREFIX to keep them for one link",
  ),
  routePrefixes: toggle("route each delegated prefix to its client, if no relay is between"),
  type: repeated(choice(...SOFTWIRE_TYPES), "a softwire container to serve; give the preferred one first"),
  ...CONTAINER_SETTINGS,
  sharedPool: repeated(sharedPool, "IPv4 addresses to lease in port sets; also takes ,offset=N"),
  addressPool: repeated(addressPool, "IPv4 addresses to lease whole"),
  reservedPorts: defaulted(
    reservedPorts,
    [[0, SYSTEM_PORTS - 1]],
    "lease no port set with one of these; or none",
  ),
  bindPrefix: optional(END_USER_PREFIX, "tells a CE which of its prefixes to take its tunnel address from"),
  dhcp4o6Server: repeated(
    ipv6Address,
    "where clients send DHCPv4 (default: to all servers and relays on their link)",
  ),
  serverId: defaulted(
    ipv4Address,
    DUMMY_IPV4,
    "the DHCPv4 server identifier; each server of a link needs its own",
  ),
  dns: repeated(ipv6Address, "a DNS server to tell clients"),
  leaseTime: defaulted(integer(4, YEAR_SECONDS, "SECONDS"), 7200, "how long a lease lasts"),
  rapidCommit: toggle("lease a prefix in two messages to a client that asks"),
  preference: defaulted(integer(0, 255), 0, "clients choose the server with the highest, and 255 at once"),
  maxLeases: defaulted(integer(1, MOST_ENTRIES), 1_000_000, "the most prefixes, and the most IPv4 leases"),
  maxOffers: defaulted(
    integer(0, MOST_ENTRIES),
    10_000,
    "the most of each to keep for clients that have yet to confirm",
  ),
  maxLeasesPerSite: optional(integer(1, MOST_ENTRIES), "the most of each for one link or subscriber line"),
  leaseFile: LEASE_FILE,
};
