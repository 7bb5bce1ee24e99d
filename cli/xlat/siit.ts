import { locate } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { quote } from "../../lib/base/text.ts";
import { formatPrefix } from "../../lib/ip/prefix.ts";
import { formatEam, parseEam } from "../../lib/map/eam.ts";
import { type LocatedEam, parseEamFile } from "../../lib/map/eam_file.ts";
import { formatSharedPrefix, parseSharedPrefix } from "../../lib/map/suffix.ts";
import { log } from "../../lib/service/log.ts";
import { configureSiit, siitRoutes, type SiitSettings } from "../../lib/xlat/siit.ts";
import { translationPrefix } from "../framework/address_types.ts";
import type { Parser } from "../framework/command.ts";
import { repeated, required, type Resolved } from "../framework/settings.ts";
import { path } from "../framework/value_types.ts";
import { FRAGMENT_TIMEOUT_SETTING } from "./common_settings.ts";
import { addMode } from "./mode.ts";

const SETTINGS = {
  prefix: required(
    translationPrefix,
    "2001:db8:64::/96",
    "the RFC 6052 prefix under which IPv6 hosts see IPv4",
  ),
  eam: repeated(
    { placeholder: "V4=V6", parse: parseEam, format: formatEam },
    "an explicit mapping between two addresses or prefixes",
  ),
  eamFile: repeated(path("F"), "explicit mappings, one a line or as a table"),
  suffix: repeated(
    { placeholder: "V4,RATIO", parse: parseSharedPrefix, format: formatSharedPrefix },
    "RATIO nodes share each of these addresses, by the port-range suffix",
  ),
  fragmentTimeout: FRAGMENT_TIMEOUT_SETTING,
};

const EXAMPLES: readonly string[] = [
  "natkit xlat siit --prefix 2001:db8:64::/96 --eam 192.0.2.0/24=2001:db8:6::/120 --check",
  "sudo natkit xlat siit --prefix 2001:db8:64::/96 --eam 192.0.2.10=2001:db8:6::10",
  "sudo natkit xlat siit --prefix 2001:db8:64::/96 --route 192.0.2.0/24 --explain",
  "sudo natkit xlat siit --prefix 2001:db8:100::/40 --suffix 192.0.2.0/24,128",
];

export function register(xlat: Parser): void {
  addMode(xlat, {
    name: "siit",
    summary: "stateless translation, one IPv4 address for each IPv6 host (RFC 7915)",
    description: "Stateless translation between IPv4 and IPv6 (RFC 7915). It creates a TUN device, routes " +
      "the prefix and the IPv4 side of each mapping into it, turns forwarding on, and undoes all that on exit.",
    examples: EXAMPLES,
    settings: SETTINGS,
    async configure(own, { values: common }) {
      if (own.origin("fragmentTimeout") !== undefined && own.values.suffix.length === 0) {
        log.warn`--fragment-timeout has no effect without --suffix`;
      }
      const eams = await collectEams(own);
      const settings: SiitSettings = {
        ...common,
        prefix: own.values.prefix,
        eams,
        suffixes: own.values.suffix,
        fragmentTimeout: own.values.fragmentTimeout,
        eamOrigin: (index) => eams[index].origin,
        strictWkp: !common.noStrictWkp,
        ipv4Address: common.ipv4Addr,
        ipv6Address: common.ipv6Addr,
        icmpSources: common.icmpSource,
      };
      return {
        config: configureSiit(settings),
        routes: siitRoutes(settings),
        modeDetails: { prefix: formatPrefix(settings.prefix), eamCount: eams.length },
      };
    },
  });
}

async function collectEams({ values, origin }: Resolved<typeof SETTINGS>): Promise<LocatedEam[]> {
  let eams = values.eam.map((eam, index): LocatedEam => ({ ...eam, origin: `${origin("eam", index)}` }));
  for (const [index, file] of values.eamFile.entries()) {
    const found = await parseEamFile(locate(`${origin("eamFile", index)}`, () => readTextFile(file)), file);
    if (found.length === 0) log.warn`${quote(file)} holds no mappings`;
    eams = eams.concat(found);
  }
  return eams;
}
