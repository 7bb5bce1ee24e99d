// The options of every command, from a TOML file and from flags.
import assert from "node:assert/strict";
import { stringify } from "smol-toml";
import {
  anyPrefix,
  ipv4Address,
  ipv6Address,
  translationPrefix,
} from "../../../cli/framework/address_types.ts";
import { parseConfig } from "../../../cli/framework/config_file.ts";
import { METRICS } from "../../../cli/framework/metrics_setting.ts";
import * as declare from "../../../cli/framework/settings.ts";
import { choice, integer, path, text } from "../../../cli/framework/value_types.ts";
import { refusal } from "../engine.ts";

const { defaulted, optional, repeated, resolveSettings, showSettings, toggle } = declare;
const SETTINGS = {
  prefix: optional(translationPrefix, ""),
  ipv4Addr: optional(ipv4Address, ""),
  ipv6Addr: optional(ipv6Address, ""),
  route: repeated(anyPrefix, ""),
  port: repeated(integer(0, 65535), ""),
  mtu: defaulted(integer(68, 65535), 1500, ""),
  mode: defaulted(choice("auto", "kernel"), "auto", ""),
  realm: optional(text("NAME"), "", "r"),
  file: optional(path(), ""),
  noRoutes: toggle("", "n"),
  metrics: METRICS,
};
const dictionary = Object.keys(SETTINGS).map(declare.flagName);
const read = (toml) => resolveSettings(SETTINGS, [parseConfig(toml, "/f", SETTINGS)]).values;

/** What `--check` prints must read back as the same settings. */
function checkShown(values) {
  const shown = showSettings(SETTINGS, values);
  if (`${shown.realm}${shown.file}`.isWellFormed()) {
    assert.deepEqual({ ...read(stringify(shown)), file: 0 }, { ...values, file: 0 });
  }
}

export const targets = [{
  name: "toml",
  seeds: [
    'prefix = "2001:db8:64::/96"\nipv4-addr = "192.0.2.1"\nMTU = 1400 # less\n',
    'route = [\n  \'192.0.2.0/24\',\n  # "::/0"\n  "2001:db8::/32",\n]\nport = [1, 0x50]\nroutes = false\n',
    'realm = """a\\u00e9"""\nfile = "../x"\nmode = "Kernel"\n',
    '"ipv6_addr" = "::ffff:192.0.2.1"\nmetrics = "[::1]:9100"\nno-routes = true\n',
  ],
  dictionary: [...dictionary, "[table]\n", "{a = 1}", "1979-05-27T07:32:00Z", "'''"],
  rejected: ["refused"],
  longest: 2000,
  quickInputs: 10_000,
  run(toml, random) {
    let values;
    const outcome = refusal(() => {
      try {
        values = read(toml);
      } catch (error) {
        assert.match(error.message, /^\/f line \d+: /);
        throw error;
      }
    });
    if (values && random.oneIn(8)) checkShown(values);
    return outcome;
  },
}, {
  // As commander hands them over: a key and a text each.
  name: "flags",
  seeds: [
    "prefix=2001:db8:64::/96\nmtu=1400",
    "route=192.0.2.0/24\nroute=::/0\nport=80\nrealm=example.org",
    "metrics=localhost:9100\nmode=KERNEL\nfile=x",
    "ipv6Addr=2001:db8::1\nipv4Addr=192.0.2.1",
  ],
  dictionary: Object.keys(SETTINGS),
  rejected: ["refused"],
  longest: 500,
  quickInputs: 10_000,
  run(lines, random) {
    const flags = new Map();
    for (const [, key, text] of lines.matchAll(/^(\w+)=(.*)/gm)) {
      flags.set(key, [...flags.get(key) ?? [], { text, origin: `--${key}` }]);
    }
    let values;
    const outcome = refusal(() => void ({ values } = resolveSettings(SETTINGS, [flags])));
    if (values && random.oneIn(16)) checkShown(values);
    return outcome;
  },
}];
