import { invalidInput } from "../../lib/base/errors.ts";
import { longTermKey } from "../../lib/stun/auth/keys.ts";
import { nameAsText } from "../../lib/turn/ms_wire/credentials.ts";
import type { StaticUser, UserRules } from "../../lib/turn/server/users.ts";
import type { Resolved } from "../framework/settings.ts";
import type { SERVER_SETTINGS } from "./server_settings.ts";

const MD5_KEY = /^0x([\da-f]{32})$/i;

/** Checks the sources of credentials against each other, and turns passwords into keys. */
export function userRules({ values, origin }: Resolved<typeof SERVER_SETTINGS>): UserRules {
  const hasRemoteUsers = values.redisUserdb !== undefined;
  const [hasUsers, hasSecrets] = [
    values.user.length + values.msTurnUser.length > 0,
    values.staticAuthSecret.length > 0,
  ];
  if (values.useAuthSecret && !hasSecrets && !hasRemoteUsers) {
    throw invalidInput(
      `${origin("useAuthSecret")}: use-auth-secret has no secret`,
      "Add static-auth-secret or redis-userdb.",
    );
  }
  if (
    !hasUsers && !hasSecrets && !hasRemoteUsers &&
    (!values.stunOnly || values.secureStun || values.ltCredMech)
  ) {
    throw invalidInput(
      "nobody has credentials, and natkit never runs an open relay",
      "Add --user NAME:PASSWORD, --static-auth-secret or --redis-userdb.",
    );
  }
  if (values.userhash && (hasSecrets || hasRemoteUsers)) {
    throw invalidInput(
      `${origin("userhash")}: a hash hides the names that REST credentials and Redis need`,
      "Use static users only, or remove userhash.",
    );
  }
  if (
    values.realm === undefined &&
    (hasRemoteUsers || values.user.some(({ password }) => MD5_KEY.test(password)))
  ) {
    throw invalidInput(
      "--realm is missing, and the stored keys are made with it",
      "Add the realm that they were made for.",
    );
  }
  const realm = values.realm ?? "natkit";
  const keysOf = (name: string | Uint8Array, password: string | Uint8Array): StaticUser["keys"] => ({
    md5: longTermKey(name, realm, password, "md5"),
    sha256: longTermKey(name, realm, password, "sha256"),
  });
  const users = [
    ...values.user.map(({ name, password }) => {
      const [, hex] = MD5_KEY.exec(password) ?? [];
      return { name, keys: hex === undefined ? keysOf(name, password) : { md5: Uint8Array.fromHex(hex) } };
    }),
    ...values.msTurnUser.map(({ name, password }) => ({
      name: nameAsText(name),
      keys: keysOf(name, password),
    })),
  ];
  return {
    realm,
    users,
    hasRemoteUsers,
    secrets: values.staticAuthSecret,
    separator: values.restApiSeparator,
    anonymity: values.userhash,
  };
}
