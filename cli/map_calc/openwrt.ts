import { addCommand, type Parser } from "../framework/command.ts";

const RULE = "type=map-e,ipv6prefix=2001:db8::,prefix6len=40,ipv4prefix=192.0.2.0,prefix4len=24,ealen=16";

export function registerOpenWrt(parent: Parser): void {
  addCommand(parent, {
    name: "openwrt",
    summary: "take the arguments of OpenWrt's mapcalc and print its variables",
    description: "Stands in for OpenWrt's mapcalc, as natkit also does when it is run by that name. " +
      "LEGACY=1 in the environment selects the legacy interface identifier and offset 4.",
    operands: {
      "<iface>": 'where to find the delegated prefix for a rule without pd=, or "*" for any interface',
      "<rule...>": "key=value,... with the keys type, fmr, ealen, ipv4prefix, prefix4len, ipv6prefix, " +
        "prefix6len, offset, psidlen, psid, br, dmr, pd and pdlen",
    },
    settings: {},
    examples: [
      `natkit map-calc openwrt wan6 ${RULE},pd=2001:db8:12:3400::,pdlen=56`,
      `natkit map-calc openwrt '*' ${RULE},fmr`,
    ],
    async run(_, [interfaceName, ...rules]) {
      return (await import("./openwrt_variables.ts")).printVariables(interfaceName, rules);
    },
  });
}
