// The options that `dhcp client` and `xlat ce --uplink` have in common.
import { parseDuid } from "../../lib/dhcp/client/identity.ts";
import { formatPrefix, type Ipv6Prefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { optional, toggle } from "../framework/settings.ts";
import { integer, type ValueType } from "../framework/value_types.ts";

export const END_USER_PREFIX: ValueType<Ipv6Prefix> = {
  placeholder: "PREFIX",
  parse: parseIpv6Prefix,
  format: formatPrefix,
};

export const CLIENT_SETTINGS = {
  informationOnly: toggle("ask DHCPv6 for no prefix, and leave its port to another client"),
  psidLength: optional(integer(1, 16), "of a leased address, suggest a port set with this many PSID bits"),
  duid: optional<Uint8Array>(
    { placeholder: "HEX", parse: parseDuid, format: (duid) => duid.toHex() },
    "the DHCP client's identity (default: one made once, and kept in the state directory)",
  ),
};
