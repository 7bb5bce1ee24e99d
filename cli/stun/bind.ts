import manifest from "../../package.json" with { type: "json" };
import { printable } from "../../lib/base/text.ts";
import { LongTermCredentials } from "../../lib/stun/auth/long_term_client.ts";
import { ShortTermCredentials } from "../../lib/stun/auth/short_term.ts";
import {
  bind,
  type BindPlan,
  type BindResult,
  DEFAULT_BIND_TIMEOUT_SECONDS,
} from "../../lib/stun/client/bind.ts";
import { parseServerUri, protocolOf } from "../../lib/stun/client/uri.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { printJson, printLine, writeErr } from "../framework/output.ts";
import { defaulted, optional, type Resolved, secret, toggle } from "../framework/settings.ts";
import { choice, integer } from "../framework/value_types.ts";
import { CLIENT_SETTINGS, endpoint, familyIn, refuseIf, seconds, trustIn, user } from "./common_settings.ts";

const SETTINGS = {
  transport: optional(choice("udp", "tcp", "tls"), "by default UDP, or TLS for a stuns: URI"),
  local: optional(endpoint(0, 0), "send from this address and port"),
  timeout: defaulted(seconds(0.05, 3600), DEFAULT_BIND_TIMEOUT_SECONDS, "how long to wait for an answer"),
  user: secret(optional(user, "long-term credentials, for a server that asks")),
  shortTerm: toggle("use --user as short-term credentials"),
  classic: toggle("speak RFC 3489"),
  sharedSecret: toggle("speak RFC 3489, signed with a secret fetched over TLS"),
  fingerprint: toggle("add FINGERPRINT"),
  change: optional(
    choice("address", "port", "both"),
    "ask for the answer from the server's other address or port",
  ),
  padding: optional(integer(1, 64_000, "BYTES"), "pad the request, to see whether fragments get through"),
  verbose: toggle("print all that the answer says, not only the address", "v"),
  ...CLIENT_SETTINGS,
};

export function addBind(stun: Parser): void {
  addCommand(stun, {
    name: "bind",
    summary: "ask one server for your public address",
    description: "Sends one STUN Binding request, and prints the address and port that the server saw.",
    operands: { "<SERVER>": "host, host:port, [v6]:port, or a stun: or stuns: URI" },
    examples: [
      "natkit stun bind stun.cloudflare.com",
      "natkit stun bind -4 --local 0.0.0.0:51820 --verbose stun.l.google.com:19302",
      "natkit stun bind --json stun:stun.cloudflare.com:3478",
    ],
    settings: SETTINGS,
    async run(settings, [server]) {
      const { json, verbose, change } = settings.values;
      const result = await bind(await planBind(settings, server));
      if (json) printJson(result);
      else printLine(verbose ? formatResult(result) : result.mappedAddress);
      if (!change || result.answeredFrom !== result.server) return 0;
      writeErr("natkit: the server ignored --change, and answered from the address it was asked on\n");
      return 1;
    },
  });
}

async function planBind(settings: Resolved<typeof SETTINGS>, text: string): Promise<BindPlan> {
  const { values, origin } = settings;
  const { user, shortTerm, sharedSecret, change, padding } = values;
  const server = parseServerUri(text, "stun");
  const protocol = values.transport ?? protocolOf(server);
  const classic = values.classic || sharedSecret;
  refuseIf(
    origin("transport"),
    server.transport !== undefined && protocol !== protocolOf(server),
    "the URI names another transport",
    "Keep one of the two.",
  );
  refuseIf(origin("shortTerm"), !user, "there are no credentials", "Add --user NAME:PASSWORD.");
  refuseIf(origin("user"), classic, "RFC 3489 has no users", "Use --shared-secret, or leave out --classic.");
  for (const key of ["fingerprint", "padding"] as const) {
    refuseIf(origin(key), classic, "RFC 3489 does not have it", "Leave it out.");
  }
  for (const key of ["change", "padding"] as const) {
    refuseIf(origin(key), protocol !== "udp", "it works only over UDP", "Leave it out.");
  }
  return {
    server,
    protocol,
    family: familyIn(settings),
    local: values.local,
    timeoutMs: values.timeout * 1000,
    ca: await trustIn(settings, protocol === "tls" || protocol === "dtls" || sharedSecret),
    credentials: user &&
      (() => new (shortTerm ? ShortTermCredentials : LongTermCredentials)(user.name, user.password)),
    classic,
    sharedSecret,
    fingerprint: values.fingerprint,
    change: change && { address: change !== "port", port: change !== "address" },
    padding: padding && Math.ceil(padding / 4) * 4,
    software: `natkit ${manifest.version}`,
  };
}

function formatResult(result: BindResult): string {
  const rows: [string, string | null | false][] = [
    ["Public address", result.mappedAddress],
    ["Local address", `${result.localAddress}${result.nat ? "" : " (no NAT)"}`],
    ["Server", `${result.server} over ${result.transport.toUpperCase()}`],
    ["Redirected by", result.redirectedBy.join(", ")],
    ["Answered from", result.answeredFrom !== result.server && result.answeredFrom],
    ["Other address", result.otherAddress],
    ["Software", result.software],
    ["Authenticated", result.authenticated ? "yes" : "no"],
    ["Round trip", result.rttMs === null ? "unknown: the request was repeated" : `${result.rttMs} ms`],
  ];
  return rows.flatMap(([label, value]) => value ? `${label.padEnd(16)}${printable(value)}` : []).join("\n");
}
