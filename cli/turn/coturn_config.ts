import { invalidInput } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { closest, quote } from "../../lib/base/text.ts";
import { log } from "../../lib/service/log.ts";
import { parseConfig } from "../framework/config_file.ts";
import { flagName, type Given, type Setting, type Settings, type Source } from "../framework/settings.ts";

const MOST_MEBIBYTES = 16;

const ALIASES: Readonly<Record<string, string>> = {
  "relay-threads": "workers",
  "no-tlsv1-1": "no-tlsv1_1",
  "no-tlsv1-2": "no-tlsv1_2",
};

/** What natkit does without being told, so there is nothing to warn of. */
const ALREADY_SO: readonly string[] = [
  "no-sslv2",
  "no-sslv3",
  "no-rfc5780",
  "response-origin-only-with-rfc5780",
  "new-log-timestamp",
];

const RUN_AS = "Start natkit as that user instead, as the example systemd unit does, and remove the line.";
const USE_REDIS =
  "Move its users, secrets and peer lists to this file or to redis-userdb, and remove the line.";

/** Options that natkit lacks and that restrict the server, with what to do about each. */
const UNSAFE_TO_IGNORE: Readonly<Record<string, string>> = {
  "no-auth": "natkit never runs an open relay: add a user or a static-auth-secret, and remove the line.",
  "ca-file":
    "It makes coturn ask clients for certificates. If it only holds your own chain, append that to cert.",
  "check-origin-consistency": "Remove the line if clients need not keep to one ORIGIN.",
  "listening-device": "Name that device's addresses with listening-ip, and remove the line.",
  "relay-device": "Name that device's addresses with relay-ip, and remove the line.",
  "proc-user": RUN_AS,
  "proc-group": RUN_AS,
  "oauth": "Use static-auth-secret instead, and remove the line.",
  "userdb": USE_REDIS,
  "db": USE_REDIS,
  "psql-userdb": USE_REDIS,
  "sql-userdb": USE_REDIS,
  "mysql-userdb": USE_REDIS,
  "mongo-userdb": USE_REDIS,
};

/** A slip in one of these names would silently lift a restriction. */
const RESTRICTIONS: readonly string[] = [
  "denied-peer-ip",
  "no-loopback-peers",
  "no-multicast-peers",
  "no-tcp-relay",
  "no-udp-relay",
  "user-quota",
  "total-quota",
  "bps-capacity",
  "max-bps",
  "listening-ip",
  "secure-stun",
  "cipher-list",
];

/** Reads TOML if the file's name or a list in it says so, and otherwise coturn's turnserver.conf. */
export function readServerConfig(file: string, settings: Settings): Source {
  const content = readTextFile(file, MOST_MEBIBYTES);
  const isToml = /\.toml$/i.test(file) || /^[ \t]*[\w-]+[ \t]*=[ \t]*\[[ \t]*(["'\]]|$)/m.test(content);
  return (isToml ? parseConfig : parseCoturnConfig)(content, file, settings);
}

export function parseCoturnConfig(content: string, file: string, settings: Settings): Source {
  const keysByName = new Map(Object.keys(settings).map((key) => [flagName(key), key]));
  const source = new Map<string, Given[]>();
  content.split("\n").forEach((line, index) => {
    const origin = `${file} line ${index + 1}`;
    const [, written, rest] = /^(?:--)?([^\s=#;][^\s=#]*)\s*=?\s*(.*)/s.exec(line.trim()) ?? [];
    if (written === undefined) return;
    const lower = written.toLowerCase();
    const name = keysByName.has(lower) ? lower : lower.replaceAll("_", "-");
    const key = keysByName.get(Object.hasOwn(ALIASES, name) ? ALIASES[name] : name);
    if (key === undefined) return passOver(name, rest, origin);
    const text = valueOf(rest, settings[key], `${origin}: ${name}`);
    if (text === undefined) return;
    const earlier = source.get(key) ?? [];
    if (!settings[key].repeats && earlier.some((given) => given.text !== text)) {
      log.warn`${origin}: ${name} replaces the value on ${earlier[0].origin}`;
    }
    if (!settings[key].repeats) earlier.length = 0;
    earlier.push({ text, origin });
    source.set(key, earlier);
  });
  // To coturn, no relay threads means that one thread does everything.
  if (source.get("workers")?.[0].text === "0") source.set("workers", [{ text: "1", origin: file }]);
  return source;
}

function valueOf(rest: string, setting: Setting<unknown>, subject: string): string | undefined {
  const [, quoted] = /^"(.*?)"\s*(?:#.*)?$/.exec(rest) ?? [];
  // Published guides put comments after numbers, but coturn takes a # in a secret as part of it.
  const value = quoted ??
    (setting.secret ? rest : rest.replace(/(^|\s)#.*/, "").replace(/^(\d+)#.*/, "$1").trim());
  if (setting.secret && quoted === undefined && /\s#/.test(rest)) {
    log.warn`${subject} includes what looks like a comment, as it would in coturn`;
  }
  if (setting.type === undefined) {
    if (/^(|1|true|yes|on)$/i.test(value)) return "true";
    if (/^(0|false|no|off)$/i.test(value)) return "false";
    throw invalidInput(`${subject} takes no value, but has ${quote(value)}`, "Write the name alone.");
  }
  if (value !== "") return value;
  if (subject.endsWith(" stale-nonce")) return undefined;
  throw invalidInput(
    `${subject} has no value`,
    `Write it as NAME=${setting.type.placeholder}, or remove the line.`,
  );
}

function passOver(name: string, rest: string, origin: string): void {
  if (ALREADY_SO.includes(name)) return;
  if (Object.hasOwn(UNSAFE_TO_IGNORE, name) && !/^(0|false|no|off)$/i.test(rest)) {
    throw invalidInput(
      `${origin}: ${name} is not supported, and ignoring it could weaken security`,
      UNSAFE_TO_IGNORE[name],
    );
  }
  const meant = closest(name, RESTRICTIONS);
  if (meant !== undefined) {
    throw invalidInput(`${origin}: unknown option ${quote(name)}`, `Did you mean ${meant}?`);
  }
  // A stray line may be the tail of a secret, so only what looks like an option's name is shown.
  log.warn`${origin}: ${
    /^[a-z][a-z\d-]{1,40}$/.test(name) ? name : "this line"
  } is not supported, and is ignored`;
}
