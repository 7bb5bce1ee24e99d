// From a server's options to whom it serves (RFC 7652).
import { invalidInput, locate } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { checkTlsExporter } from "../../lib/eap/tls_tunnel.ts";
import { readUsersFile } from "../../lib/eap/users_file.ts";
import type { AuthPolicy, OwnAccounts } from "../../lib/pcp/server/policy.ts";
import { readKeyPair } from "../../lib/service/certificates.ts";
import type { Resolved } from "../framework/settings.ts";
import { refuseIf } from "../stun/common_settings.ts";
import { type AUTH_SETTINGS, SESSION_LIFETIME } from "./server_settings.ts";

type Settings = Resolved<typeof AUTH_SETTINGS>;

const OWN_ACCOUNT_KEYS = ["cert", "pkey", "user", "usersFile"] as const;

/** Undefined if anybody is served. `dashes` is what comes before each flag's name. */
export function readAuthPolicy(settings: Settings, dashes = "--"): AuthPolicy | undefined {
  const { values: { requireAuth, radius, radiusSecret: secret, realm }, origin } = settings;
  const { sessionLifetime = SESSION_LIFETIME } = settings.values;
  refuseIf(origin("radiusSecret"), !radius, "there is no RADIUS server", `Add ${dashes}radius HOST.`);
  refuseIf(origin("radius"), !secret, "its secret is missing", `Add ${dashes}radius-secret-file FILE.`);
  if (radius && secret) {
    for (const key of OWN_ACCOUNT_KEYS) {
      refuseIf(
        origin(key),
        true,
        "the RADIUS server has the users and the certificate",
        "Leave one of them out.",
      );
    }
    return { realm, sessionLifetime, accounts: { ...radius, secret } };
  }
  for (const key of [...OWN_ACCOUNT_KEYS, "realm", "sessionLifetime"] as const) {
    refuseIf(origin(key), !requireAuth, "nobody is asked to authenticate", `Add ${dashes}require-auth.`);
  }
  return requireAuth ? { realm, sessionLifetime, accounts: readOwnAccounts(settings, dashes) } : undefined;
}

function readOwnAccounts({ values, origin }: Settings, dashes: string): OwnAccounts {
  const { cert, pkey, usersFile } = values;
  if (cert === undefined || (usersFile === undefined && values.user.length === 0)) {
    throw invalidInput(
      `${origin("requireAuth")}: there is no ${cert === undefined ? "certificate" : "user"}`,
      `Give ${dashes}cert, ${dashes}pkey and ${dashes}user or ${dashes}users-file; or else ${dashes}radius.`,
    );
  }
  checkTlsExporter();
  const passwords = usersFile === undefined
    ? new Map<string, string>()
    : locate(origin("usersFile") ?? usersFile, () => readUsersFile(usersFile));
  values.user.forEach(({ user, password }, index) => {
    refuseIf(
      origin("user", index),
      passwords.has(user),
      `${quote(user)} is given twice`,
      "Give each user once.",
    );
    passwords.set(user, password);
  });
  return { passwords, keyPair: readKeyPair({ cert, pkey }, origin) };
}
