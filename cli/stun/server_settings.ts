import { invalidInput, locate } from "../../lib/base/errors.ts";
import { opaqueString } from "../../lib/base/precis.ts";
import { quote } from "../../lib/base/text.ts";
import {
  type Address,
  familyOf,
  formatAddress,
  formatEndpoint,
  isUnicast,
  isUnspecified,
  tryParseAddress,
} from "../../lib/ip/endpoint.ts";
import { DEFAULT_PORT, DEFAULT_SECURE_PORT, isDomainName } from "../../lib/stun/client/uri.ts";
import {
  addAlternate,
  addSite,
  type Alternate,
  type Authentication,
  endpointsOf,
  parseAlternate,
  type Policy,
  type Site,
} from "../../lib/stun/server/config.ts";
import type { ServerPlan } from "../../lib/stun/server/server.ts";
import { DEFAULT_STREAM_SETTINGS } from "../../lib/stun/server/streams.ts";
import { defaulted, optional, repeated, type Resolved, secret, toggle } from "../framework/settings.ts";
import { integer, path, text, type ValueType } from "../framework/value_types.ts";
import { endpoint, refuseIf, user } from "./common_settings.ts";

const alternate: ValueType<Alternate> = {
  placeholder: "ADDR[:PORT]",
  parse: parseAlternate,
  format: ({ address, port }) =>
    port === undefined ? formatAddress(address) : formatEndpoint({ address, port }),
};

const externalIp: ValueType<readonly [external: Address, local: Address]> = {
  placeholder: "PUBLIC/LOCAL",
  format: (pair) => pair.map(formatAddress).join("/"),
  parse(value) {
    const [external, local, ...rest] = value.split("/").map(tryParseAddress);
    const isPair = external !== undefined && local !== undefined && rest.length === 0;
    if (isPair && familyOf(external) === familyOf(local) && isUnicast(external)) return [external, local];
    throw invalidInput(
      `${quote(value)} is not two addresses of one family`,
      "Write it as 203.0.113.1/10.0.0.1.",
    );
  },
};

/** RFC 8489 sections 14.9 and 14.14. */
function shortText(placeholder: string, what: string): ValueType<string> {
  return {
    ...text(placeholder),
    parse(value) {
      const prepared = opaqueString(value, what);
      if ([...prepared].length < 128) return prepared;
      throw invalidInput(`${quote(value)} is too long`, "Use fewer than 128 characters.");
    },
  };
}

export const SERVER_SETTINGS = {
  listen: {
    ...repeated(
      endpoint(DEFAULT_PORT, 0),
      "serve here, on port 3478 by default; 0.0.0.0 and :: are every address; repeatable",
    ),
    requiredLike: "0.0.0.0",
  },
  alternate: repeated(
    alternate,
    "a second address of this host, so that clients can test their NAT; on the next port by default",
  ),
  externalIp: repeated(externalIp, "behind a one-to-one NAT, the public form of a local address"),
  noTcp: toggle("serve UDP only, and TLS on its own port"),
  maxConnections: defaulted(
    integer(1, 1_000_000),
    DEFAULT_STREAM_SETTINGS.maxConnections,
    "the most TCP and TLS connections; the longest idle gives way",
  ),
  cert: optional(path(), "serve TLS with this PEM certificate chain"),
  pkey: optional(path(), "its private key; by default in the same file"),
  tlsPort: defaulted(
    integer(1, 65535, "PORT"),
    DEFAULT_SECURE_PORT,
    "the port for TLS, which every other TCP port also takes",
  ),
  dtls: toggle("also serve DTLS on that port, with the system's OpenSSL"),
  user: secret(repeated(user, "answer only these users")),
  realm: optional(shortText("REALM", "realm"), "the realm of their long-term credentials"),
  userhash: toggle("have clients send a hash instead of their name"),
  shortTerm: toggle("take --user as short-term credentials, which need no realm"),
  requireSharedSecret: toggle("answer only RFC 3489 requests that are signed with a secret fetched over TLS"),
  allowResponseAddress: toggle(
    "obey RFC 3489's RESPONSE-ADDRESS, which lets anyone aim answers at a third party",
  ),
  redirect: repeated(endpoint(DEFAULT_PORT, 1), "send clients of that family to this server instead"),
  redirectDomain: optional(text("NAME"), "the name in that server's certificate"),
  software: optional(shortText("TEXT", "text"), "name the server in its answers, which makes them longer"),
};

type ServerSettings = Resolved<typeof SERVER_SETTINGS>;

export async function planServer(settings: ServerSettings): Promise<ServerPlan> {
  const { values, origin } = settings;
  const { cert, pkey, noTcp } = values;
  refuseIf(origin("dtls"), values.dtls && cert === undefined, "DTLS needs a certificate", "Add --cert.");
  for (const key of ["pkey", "tlsPort", "redirectDomain"] as const) {
    refuseIf(origin(key), cert === undefined, "it has no effect without TLS", "Add --cert.");
  }
  refuseIf(
    origin("maxConnections"),
    noTcp && cert === undefined,
    "there are no connections with no-tcp",
    "Keep one of the two.",
  );
  const sites = planSites(settings);
  const policy = planPolicy(settings, sites);
  const streams = { ...DEFAULT_STREAM_SETTINGS, maxConnections: values.maxConnections };
  if (cert === undefined) return { sites, policy, streams, tcp: !noTcp, tlsPort: undefined };

  const { readKeyPair, serverContext } = await import("../../lib/service/certificates.ts");
  const { cert: chain, key } = readKeyPair({ cert, pkey }, origin);
  return {
    sites,
    policy,
    streams: { ...streams, tls: serverContext(chain, key) },
    tcp: !noTcp,
    tlsPort: values.tlsPort,
    dtls: values.dtls ? { cert: chain, key, ciphers: undefined } : undefined,
  };
}

function planSites({ values, origin }: ServerSettings): Site[] {
  let sites: Site[] = [];
  values.listen.forEach((primary, at) =>
    sites = locate(`${origin("listen", at)}`, () => addSite(sites, primary))
  );
  values.alternate.forEach((second, at) =>
    sites = locate(`${origin("alternate", at)}`, () => addAlternate(sites, second))
  );
  return sites;
}

function planPolicy(settings: ServerSettings, sites: readonly Site[]): Policy {
  const { values, origin } = settings;
  const served = sites.flatMap(endpointsOf).map(({ address }) => address);
  values.externalIp.forEach(([, local], at) => {
    const isServed = served.some((address) =>
      address === local || (isUnspecified(address) && familyOf(address) === familyOf(local))
    );
    refuseIf(
      origin("externalIp", at),
      !isServed,
      `the server does not listen on ${formatAddress(local)}`,
      "Write the public address first, then the local one.",
    );
  });
  values.redirect.forEach(({ address }, at) => {
    refuseIf(
      origin("redirect", at),
      !isUnicast(address),
      `${formatAddress(address)} is not the address of one host`,
      "Name the other server.",
    );
  });
  const domain = values.redirectDomain ?? "";
  refuseIf(origin("redirectDomain"), values.redirect.length === 0, "there is no redirect", "Add --redirect.");
  refuseIf(
    origin("redirectDomain"),
    !isDomainName(domain),
    `${quote(domain)} is not a domain name`,
    "Write it in ASCII, as in the certificate.",
  );
  return {
    authentication: planAuthentication(settings),
    software: values.software,
    allowResponseAddress: values.allowResponseAddress,
    externalAddresses: new Map(values.externalIp.map(([external, local]) => [local, external])),
    redirects: values.redirect,
    redirectDomain: values.redirectDomain,
  };
}

function planAuthentication({ values, origin }: ServerSettings): Authentication {
  const { realm, shortTerm, userhash, requireSharedSecret } = values;
  const users = new Map<string, string>();
  values.user.forEach(({ name, password }, at) => {
    refuseIf(origin("user", at), users.has(name), `the user ${quote(name)} is given twice`, "Keep one.");
    users.set(name, password);
  });
  refuseIf(
    origin("user"),
    realm === undefined && !shortTerm,
    "users need a realm",
    "Add --realm with your domain, or --short-term.",
  );
  refuseIf(origin("realm"), users.size === 0, "there are no users", "Add --user NAME:PASSWORD.");
  refuseIf(origin("realm"), shortTerm, "short-term credentials have no realm", "Keep one of the two.");
  refuseIf(
    origin("shortTerm"),
    shortTerm && users.size === 0,
    "there are no users",
    "Add --user NAME:PASSWORD.",
  );
  refuseIf(
    origin("userhash"),
    userhash && realm === undefined,
    "it needs long-term credentials",
    "Add --realm and --user.",
  );
  if (requireSharedSecret) {
    refuseIf(
      origin("requireSharedSecret"),
      users.size > 0,
      "it cannot be combined with users",
      "Keep one of the two.",
    );
    refuseIf(
      origin("requireSharedSecret"),
      values.cert === undefined || values.noTcp,
      "secrets are handed out over TLS on the TCP port",
      "Add --cert, and leave out --no-tcp.",
    );
    return { mechanism: "shared-secret" };
  }
  if (realm !== undefined) return { mechanism: "long-term", users, realm, anonymity: userhash };
  return shortTerm ? { mechanism: "short-term", users } : { mechanism: "none" };
}
