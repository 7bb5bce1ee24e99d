import { createHmac } from "node:crypto";
import { longTermKey, type PasswordAlgorithm, userhash } from "../../stun/auth/keys.ts";
import type { Claim } from "../../stun/auth/long_term_server.ts";

/** Only keys are kept, never passwords (RFC 8656 section 6). One given as an MD5 key has no other. */
export interface StaticUser {
  readonly name: string;
  readonly keys: { readonly md5: Uint8Array; readonly sha256?: Uint8Array };
}

export interface UserRules {
  readonly realm: string;
  readonly users: readonly StaticUser[];
  /** For REST credentials. All are valid at once, so that one can replace another gradually. */
  readonly secrets: readonly string[];
  readonly separator: string;
  /** Whether the `Directory` knows more users. */
  readonly hasRemoteUsers: boolean;
  /** Asks clients to send USERHASH instead of their name. */
  readonly anonymity: boolean;
}

/** Whose a name is, and the keys that would prove it. */
export interface Candidate {
  /** What quotas count by: for REST credentials, the name without its expiry. */
  readonly account: string;
  readonly keys: readonly Uint8Array[];
}

/** The password of a REST username (draft-uberti-behave-turn-rest section 2.2). */
export function restPassword(secret: string, username: string): string {
  return createHmac("sha1", secret).update(username).digest("base64");
}

export class Users {
  /** Only if every user has a SHA-256 key. */
  readonly offersAlgorithms: boolean;
  readonly #rules: UserRules;
  readonly #byName: ReadonlyMap<string, readonly StaticUser[]>;
  readonly #namesByHash: ReadonlyMap<string, string>;

  constructor(rules: UserRules) {
    const { users, realm, hasRemoteUsers } = rules;
    this.#rules = rules;
    this.#byName = Map.groupBy(users, ({ name }) => name);
    this.#namesByHash = new Map(
      users.map(({ name }) => [userhash(name, realm).toHex(), name]),
    );
    this.offersAlgorithms = !hasRemoteUsers && users.every(({ keys }) => keys.sha256);
  }

  /** `owner` is the user of the allocation, who may have been removed since. */
  nameOf(claim: Claim, owner: string | undefined): string | undefined {
    if (claim.userhash === undefined) return claim.username;
    const hash = claim.userhash.toHex();
    const isOwner = owner !== undefined && hash === userhash(owner, this.#rules.realm).toHex();
    return isOwner ? owner : this.#namesByHash.get(hash);
  }

  /** What this server knows of a name by itself. `wallClock` is in milliseconds since 1970. */
  find(username: string, algorithm: PasswordAlgorithm, wallClock: number): Candidate {
    const known = this.#byName.get(username);
    if (known) {
      return {
        account: username,
        keys: known.flatMap(({ keys }) => keys[algorithm] ?? []),
      };
    }
    const { secrets, realm, separator } = this.#rules;
    const { expiry, account } = splitRestName(username, separator);
    if (!(expiry * 1000 > wallClock) || secrets.length === 0) {
      return { account: username, keys: [] };
    }
    const keys = secrets.map((secret) =>
      longTermKey(username, realm, restPassword(secret, username), algorithm)
    );
    return { account, keys };
  }
}

/** `expiry:user`, `user:expiry` or a bare expiry. If both ends are numbers, the first is the expiry. */
function splitRestName(username: string, separator: string): { expiry: number; account: string } {
  const parts = username.split(separator);
  const at = [0, parts.length - 1].find((index) => /^\d{1,15}$/.test(parts[index]));
  if (at === undefined) return { expiry: NaN, account: username };
  return { expiry: Number(parts[at]), account: parts.toSpliced(at, 1).join(separator) || username };
}
