// The options with which a client authenticates (RFC 7652).
import { invalidInput, locate } from "../../lib/base/errors.ts";
import type { Credentials } from "../../lib/pcp/client/client.ts";
import { optional, type Resolved, secret } from "../framework/settings.ts";
import { path, text, type ValueType } from "../framework/value_types.ts";
import { refuseIf } from "../stun/common_settings.ts";

/** PAP sends a password as it is typed, so this prepares nothing, unlike STUN's. */
export const account: ValueType<{ readonly user: string; readonly password: string }> = {
  placeholder: "NAME:PASSWORD",
  format: ({ user }) => user,
  parse(given) {
    const [, user, password] = /^([^:]+):(.+)$/.exec(given) ?? [];
    if (user !== undefined) return { user, password };
    throw invalidInput("the name or the password is missing", "Write it as NAME:PASSWORD.");
  },
};

export const CREDENTIAL_SETTINGS = {
  user: secret(optional(account, "authenticate as this user, and never ask without; needs --ca")),
  ca: optional(path(), "the PEM certificates of the only authorities that may vouch for the server"),
  serverName: optional(text("NAME"), "a name that the server's certificate must have"),
};

export async function readCredentials(
  { values: { user, ca, serverName }, origin }: Resolved<typeof CREDENTIAL_SETTINGS>,
): Promise<Credentials | undefined> {
  for (const key of ["ca", "serverName"] as const) {
    refuseIf(origin(key), !user, "there is no user to authenticate", "Add --user NAME:PASSWORD.");
  }
  refuseIf(
    origin("user"),
    ca === undefined,
    "the password goes only to a server whose certificate is verified",
    "Add --ca FILE, with the certificate of the server or of its authority.",
  );
  if (!user || ca === undefined) return undefined;
  const { readCertificates } = await import("../../lib/service/certificates.ts");
  return { ...user, serverName, ca: locate(origin("ca") ?? "--ca", () => readCertificates(ca)) };
}
