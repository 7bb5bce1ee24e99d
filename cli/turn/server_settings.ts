// Where coturn has an option for a thing, this has its name and meaning.
import { availableParallelism } from "node:os";
import { invalidInput } from "../../lib/base/errors.ts";
import { opaqueString } from "../../lib/base/precis.ts";
import { quote } from "../../lib/base/text.ts";
import { formatAddressRange, parseAddressRange } from "../../lib/ip/address_range.ts";
import { type Address, formatAddress, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { DEFAULT_PORT, DEFAULT_SECURE_PORT } from "../../lib/stun/client/uri.ts";
import { type ExternalAddress, parseExternalAddress } from "../../lib/turn/driver/addresses.ts";
import { parseRedisAddress } from "../../lib/turn/driver/redis_address.ts";
import { parseBase64User } from "../../lib/turn/ms_wire/credentials.ts";
import { CHANNEL_LIFETIME, PERMISSION_LIFETIME } from "../../lib/turn/wire.ts";
import { defaulted, optional, repeated, secret, type Setting, toggle } from "../framework/settings.ts";
import { choice, integer, path, text, type ValueType } from "../framework/value_types.ts";
import { endpoint, user } from "../stun/common_settings.ts";

const address: ValueType<Address> = {
  placeholder: "A",
  format: formatAddress,
  parse(value) {
    const parsed = tryParseAddress(value.replace(/^\[(.*)\]$/, "$1"));
    if (parsed !== undefined) return parsed;
    throw invalidInput(
      `${quote(value)} is not an IP address`,
      "Write an address such as 192.0.2.1 or 2001:db8::1.",
    );
  },
};

const externalAddress: ValueType<ExternalAddress> = {
  placeholder: "PUBLIC[/PRIVATE]",
  parse: parseExternalAddress,
  format: ({ external, local }) =>
    [external, ...local === undefined ? [] : [local]].map(formatAddress).join("/"),
};

function checkedText(placeholder: string, pattern: RegExp, remedy: string): ValueType<string> {
  return {
    ...text(placeholder),
    parse(value) {
      if (pattern.test(value)) return value;
      throw invalidInput(`${quote(value)} is not valid here`, remedy);
    },
  };
}

const realmText = checkedText(
  "R",
  /^.{1,127}$/u,
  "Use 1 to 127 characters, such as the server's domain name.",
);
export const nonEmptySecret = checkedText("SECRET", /./, "Give a secret that is not empty.");
export const base64User = { placeholder: "BASE64:BASE64", parse: parseBase64User, format: () => "" };
const range = { placeholder: "RANGE", parse: parseAddressRange, format: formatAddressRange };
const redis = {
  placeholder: '"ip=HOST port=N dbname=N password=SECRET"',
  parse: parseRedisAddress,
  format: () => "",
};
const port = integer(1, 65535, "PORT");
const amount = integer(0, 1e15);
const seconds = integer(1, 86400, "SECONDS");
const withShort = <T>(short: string, setting: Setting<T>): Setting<T> => ({ ...setting, short });
/** coturn's switches for what natkit never does anyway. */
const always = (what: string): Setting<boolean> => toggle(`always so: ${what}`);

export const SERVER_SETTINGS = {
  listeningIp: withShort(
    "L",
    repeated(address, "an address to listen on; without one, every address of the host"),
  ),
  listeningPort: withShort(
    "p",
    defaulted(port, DEFAULT_PORT, "the port for UDP and TCP, which takes TLS and DTLS too"),
  ),
  tlsListeningPort: defaulted(
    port,
    DEFAULT_SECURE_PORT,
    "a second such port, opened when there is a certificate, or if given with --ms-turn",
  ),
  relayIp: withShort(
    "E",
    repeated(address, "an address to make relays on; without one, the listening addresses"),
  ),
  externalIp: withShort(
    "X",
    repeated(externalAddress, "the address that a NAT in front shows a relay address as"),
  ),
  minPort: defaulted(integer(1024, 65535, "PORT"), 49152, "the lowest relay port"),
  maxPort: defaulted(integer(1024, 65535, "PORT"), 65535, "the highest relay port"),
  noUdp: toggle("take no clients over plain UDP"),
  noTcp: toggle("take no clients over plain TCP"),
  noTls: toggle("take no clients over TLS"),
  noDtls: toggle("take no clients over DTLS"),
  noUdpRelay: toggle("make no UDP relays"),
  noTcpRelay: toggle("make no TCP relays (RFC 6062)"),
  msTurn: toggle("also serve Microsoft's dialect, MS-TURN, over UDP, TCP and pseudo-TLS"),
  keepAddressFamily: toggle("relay in the client's own family, not IPv4, when it names none", "K"),
  alternateServer: repeated(
    endpoint(DEFAULT_PORT, 1),
    "send new UDP and TCP clients to these servers in turn",
  ),
  tlsAlternateServer: repeated(endpoint(DEFAULT_SECURE_PORT, 1), "the same for TLS and DTLS clients"),
  stunOnly: toggle("answer STUN Binding requests, and relay nothing", "S"),
  noStun: toggle("answer no Binding requests"),
  secureStun: toggle("require credentials for Binding requests too"),

  realm: optional(
    { ...realmText, parse: (value: string) => opaqueString(realmText.parse(value), "realm") },
    "the realm of the credentials (default: natkit)",
    "r",
  ),
  user: withShort(
    "u",
    secret(repeated(user, "a static user; the password may be a key, as 0x and 32 hex digits")),
  ),
  msTurnUser: secret(repeated(base64User, "a static user whose name and password are bytes, each in base64")),
  staticAuthSecret: secret(
    repeated(nonEmptySecret, "a secret for REST credentials; give the old and the new to rotate"),
  ),
  restApiSeparator: withShort(
    "C",
    defaulted(
      checkedText("CHARACTER", /^\D$/u, "Give one character that is not a digit."),
      ":",
      "between a REST name's expiry and user",
    ),
  ),
  ltCredMech: toggle("insist on users, static or in Redis; credentials are always required", "a"),
  useAuthSecret: toggle("insist on a REST secret, static or in Redis"),
  userhash: toggle("ask clients to send a hash instead of their name; for static users only"),
  staleNonce: defaulted(integer(0, 86400, "SECONDS"), 600, "how long a nonce lasts; 0 for ever"),
  redisUserdb: secret(optional(redis, "Redis, for users, secrets, peer lists and fleet-wide quotas", "N")),
  redisStatsdb: secret(optional(redis, "Redis, to publish allocation events on", "O")),

  allowedPeerIp: repeated(range, "peers to allow, whatever else denies them: A, A-A or A/LENGTH"),
  deniedPeerIp: repeated(range, "peers to deny, beside the private and local ranges"),
  allowLoopbackPeers: toggle("allow loopback peers, for tests"),
  noLoopbackPeers: toggle("deny loopback peers even if they are allowed"),
  noMulticastPeers: toggle("deny multicast peers even if they are allowed"),
  userQuota: withShort("q", defaulted(amount, 0, "the most allocations for one user; 0 for no limit")),
  totalQuota: withShort("Q", defaulted(amount, 0, "the most allocations; 0 for no limit")),
  maxBps: withShort(
    "s",
    defaulted(amount, 0, "bytes a second for each allocation, each way; 0 for no limit"),
  ),
  bpsCapacity: withShort(
    "B",
    defaulted(amount, 0, "bytes a second to share out, max-bps to each allocation; 0 for no limit"),
  ),
  maxAllocateLifetime: defaulted(seconds, 3600, "the longest lifetime that a client is granted"),
  maxAllocateTimeout: defaulted(seconds, 60, "how long a connection may stay without an allocation"),
  permissionLifetime: defaulted(seconds, PERMISSION_LIFETIME, "how long a permission lasts"),
  channelLifetime: defaulted(seconds, CHANNEL_LIFETIME, "how long a channel lasts"),

  cert: optional(path(), "the certificate chain for TLS and DTLS, in PEM"),
  pkey: optional(path(), "its private key, in PEM"),
  pkeyPwd: secret(optional(nonEmptySecret, "the password of that key")),
  cipherList: optional(text("CIPHERS"), "the TLS 1.2 and DTLS ciphers, in OpenSSL's syntax"),
  dhFile: optional(path(), "has no effect, and says so: key exchange is by elliptic curves"),
  noTlsv1: always("TLS 1.0 is off"),
  noTlsv1_1: always("TLS 1.1 is off"),
  noTlsv1_2: toggle("require TLS 1.3, which also turns DTLS off"),
  noCli: always("there is no telnet console"),

  fingerprint: toggle("add FINGERPRINT to every message, not only when asked", "f"),
  noSoftwareAttribute: toggle("do not name the server's software to clients"),
  verbose: toggle("log each allocation", "v"),
  logFile: optional(text("FILE"), "also append the log to this file, which SIGHUP reopens", "l"),
  simpleLog: always("the log file has exactly the name given"),
  syslog: toggle("also log to syslog"),
  noStdoutLog: toggle("log only to the file or to syslog"),
  pidfile: optional(text("FILE"), "write the process id here while running"),
  datapath: defaulted(
    choice("auto", "batched", "portable"),
    "auto",
    "how UDP is served; batched needs Linux",
  ),
  workers: optional(
    integer(1, 256),
    "UDP threads of the batched datapath (default: one for each CPU, at most 8)",
    "m",
  ),
};

export const DEFAULT_WORKERS: number = Math.min(availableParallelism(), 8);
