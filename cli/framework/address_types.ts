import { formatIpv4, formatIpv6, type Ipv4, type Ipv6, parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { formatPrefix, type Ipv6Prefix, parsePrefix, type Prefix } from "../../lib/ip/prefix.ts";
import { parseTranslationPrefix } from "../../lib/map/rfc6052.ts";
import type { ValueType } from "./value_types.ts";

export const ipv4Address: ValueType<Ipv4> = { placeholder: "A", parse: parseIpv4, format: formatIpv4 };

export const ipv6Address: ValueType<Ipv6> = { placeholder: "A", parse: parseIpv6, format: formatIpv6 };

export const anyPrefix: ValueType<Prefix> = {
  placeholder: "PREFIX",
  parse: parsePrefix,
  format: formatPrefix,
};

export const translationPrefix: ValueType<Ipv6Prefix> = {
  placeholder: "P",
  parse: parseTranslationPrefix,
  format: formatPrefix,
};
