import manifest from "../../package.json" with { type: "json" };
import { invalidInput, locate, NatkitError } from "../../lib/base/errors.ts";
import { printable } from "../../lib/base/text.ts";
import { familyOf, formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { readCertificates } from "../../lib/service/certificates.ts";
import { parseUser, prepareUser, type User } from "../../lib/stun/auth/user.ts";
import { parseServerUri } from "../../lib/stun/client/uri.ts";
import { type CheckReport, checkServer, type Login, STEPS } from "../../lib/turn/client/check.ts";
import { systemTurnDns } from "../../lib/turn/client/discovery.ts";
import { patienceFor } from "../../lib/turn/client/measure.ts";
import { restPassword } from "../../lib/turn/server/users.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { painterFor, printJson, printLine, STDOUT } from "../framework/output.ts";
import { defaulted, optional, secret, toggle, type Values } from "../framework/settings.ts";
import { integer, path } from "../framework/value_types.ts";
import { user } from "../stun/common_settings.ts";
import { base64User, nonEmptySecret } from "./server_settings.ts";

/** A REST username has a colon of its own. Its password, the base64 of a SHA-1, shows where it ends. */
function parseCredentials(text: string): User {
  const [, name, password] = /^(.+):([A-Za-z\d+/]{27}=)$/.exec(text) ?? [];
  return name === undefined ? parseUser(text) : prepareUser(name.replaceAll("\\:", ":"), password);
}

const SETTINGS = {
  user: secret(optional({ ...user, parse: parseCredentials }, "the credentials, static or REST")),
  staticAuthSecret: secret(
    optional(nonEmptySecret, "instead, make REST credentials from the server's secret"),
  ),
  msTurn: toggle("speak Microsoft's dialect, MS-TURN, in which a client over TCP gets a TCP relay"),
  msTurnUser: secret(optional(base64User, "for MS-TURN, credentials that are bytes, each in base64")),
  pseudoTls: toggle("for MS-TURN, use TCP and open with pseudo-TLS; the default port is 443"),
  peer: optional(
    { placeholder: "ADDR:PORT", parse: (text: string) => parseEndpoint(text), format: formatEndpoint },
    "an echo service to relay to (default: a second relay on the same server)",
  ),
  ipv4: toggle("reach the server over IPv4 only", "4"),
  ipv6: toggle("reach the server over IPv6 only", "6"),
  ipv6Relay: toggle("ask for an IPv6 relay; an IPv6 --peer does so too"),
  tcpRelay: toggle("relay TCP (RFC 6062) instead of UDP"),
  send: toggle("use Send and Data indications instead of a channel or an active destination"),
  count: defaulted(integer(1, 10_000), 20, "how many probes to send, 20 ms apart"),
  size: defaulted(integer(16, 16_000, "BYTES"), 200, "the size of each"),
  timeout: defaulted(integer(1, 300, "SECONDS"), 5, "how long each step may take"),
  ca: optional(path(), "certificates in PEM to trust instead of the system's"),
  json: toggle("print JSON"),
};

const PROBE_INTERVAL_MS = 20;
const REST_VALIDITY_SECONDS = 3600;

export function register(program: Parser): void {
  addCommand(program, {
    name: "turn-client",
    summary: "check a TURN server end to end",
    description:
      "Checks DNS, reachability, credentials, allocation and relaying, says which step failed and why, " +
      "and measures round trip and loss through the relay.",
    operands: {
      "<uri>": "HOST[:PORT], or a turn: or turns: URI, which may end in ?transport=udp or ?transport=tcp",
    },
    examples: [
      "natkit turn-client turn:127.0.0.1 --user alice:secret",
      "natkit turn-client 'turn:127.0.0.1?transport=tcp' --user alice:secret --json",
    ],
    settings: SETTINGS,
    async run({ values }, [text]) {
      const uri = parseServerUri(text, "turn");
      const { peer, ca, tcpRelay } = values;
      const refuse = (problem: string): Error => invalidInput(problem, "Keep one of the two.");
      if (values.ipv4 && values.ipv6) throw refuse("-4 contradicts -6");
      if (values.ipv6Relay && peer && familyOf(peer.address) === 4) {
        throw refuse("--ipv6-relay contradicts an IPv4 --peer");
      }
      if (tcpRelay && (values.send || uri.transport === "udp")) {
        throw refuse(`--tcp-relay contradicts ${values.send ? "--send" : "?transport=udp"}`);
      }
      if (values.msTurn && (values.ipv6 || values.ipv6Relay || (peer && familyOf(peer.address) === 6))) {
        throw refuse("--ms-turn contradicts IPv6, which the dialect lacks");
      }
      if (ca !== undefined && !uri.secure) {
        throw invalidInput("--ca has no use without TLS", "Write the URI as turns:HOST.");
      }

      const timeoutMs = values.timeout * 1000;
      const report = await checkServer(uri, {
        login: loginOf(values),
        peer,
        timeoutMs,
        dns: systemTurnDns(timeoutMs),
        serverFamily: values.ipv4 ? 4 : values.ipv6 ? 6 : undefined,
        family: peer ? familyOf(peer.address) : values.ipv6Relay ? 6 : undefined,
        transport: tcpRelay ? "tcp" : "udp",
        ca: ca === undefined ? undefined : locate("--ca", () => readCertificates(ca)),
        software: `natkit ${manifest.version}`,
        probes: {
          count: values.count,
          size: values.size,
          intervalMs: PROBE_INTERVAL_MS,
          patienceMs: patienceFor(timeoutMs),
          indications: values.send,
        },
      });
      if (values.json) printJson(report);
      else printLine(formatReport(report));
      if (!report.ok) {
        throw new NatkitError("failed", `${report.failedStep} failed: ${report.error}`, report.remedy ?? "");
      }
    },
  });
}

function loginOf(values: Values<typeof SETTINGS>): Login {
  const { msTurn, msTurnUser, pseudoTls } = values;
  if (!msTurn && (msTurnUser || pseudoTls)) {
    throw invalidInput(
      `${pseudoTls ? "--pseudo-tls" : "--ms-turn-user"} has no use without --ms-turn`,
      "Add --ms-turn.",
    );
  }
  if (!msTurn) return { msTurn, ...credentialsOf(values) };
  if (!msTurnUser) return { msTurn, pseudoTls, ...credentialsOf(values) };
  if (values.user || values.staticAuthSecret) {
    throw invalidInput("two sets of credentials are given", "Keep one of the two.");
  }
  return { msTurn, pseudoTls, username: msTurnUser.name, password: msTurnUser.password };
}

function credentialsOf(
  { user, staticAuthSecret }: Values<typeof SETTINGS>,
): { username: string; password: string } {
  if (user && staticAuthSecret) {
    throw invalidInput("both a user and a secret are given", "Keep one of the two.");
  }
  if (user) return { username: user.name, password: user.password };
  if (!staticAuthSecret) {
    throw invalidInput("--user is missing", "Add --user NAME:PASSWORD, or --static-auth-secret SECRET.");
  }
  const username = `${Math.floor(Date.now() / 1000) + REST_VALIDITY_SECONDS}:natkit`;
  return { username, password: restPassword(staticAuthSecret, username) };
}

function formatReport({ steps, failedStep, error }: CheckReport): string {
  const paint = painterFor(STDOUT);
  return STEPS.map((step) => {
    const found = steps[step];
    const verdict = step === failedStep
      ? paint("red", "FAILED")
      : found === undefined
      ? paint("dim", "-")
      : paint("green", "ok    ");
    return `${step.padEnd(13)} ${verdict} ${printable((step === failedStep ? error : found) ?? "")}`
      .trimEnd();
  }).join("\n");
}
