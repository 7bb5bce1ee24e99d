// What a fleet shares in Redis: coturn's keys under turn/, and natkit's count of allocations under natkit/.
import { randomBytes } from "node:crypto";
import { invalidInput, locate, messageOf } from "../../base/errors.ts";
import { parseDecimal, quote } from "../../base/text.ts";
import { type AddressRange, parseAddressRange } from "../../ip/address_range.ts";
import type { AllocationEvent } from "../server/environment.ts";
import type { QuotaLimits } from "./quotas.ts";
import type { RedisLink } from "./redis_link.ts";

/** A realm's settings. The numbers replace the server's own where they are set. */
export interface RealmSettings {
  readonly secrets: readonly string[];
  readonly allowed: readonly AddressRange[];
  readonly denied: readonly AddressRange[];
  readonly maxBps?: number;
  readonly totalQuota?: number;
  readonly userQuota?: number;
}

/** An allocation counts for this long after its server last vouched for it, so a dead server's lapse. */
export const LEASE_SECONDS = 60;
const RENEWALS_PER_COMMAND = 500;

// KEYS are sorted sets of allocations by the end of their lease. ARGV is the lease, and for each key a member
// and a limit.
const ADMIT = `
local now = tonumber(redis.call('TIME')[1])
for i, key in ipairs(KEYS) do
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  local limit = tonumber(ARGV[2 * i + 1])
  if limit > 0 and redis.call('ZCARD', key) >= limit then return 0 end
end
for i, key in ipairs(KEYS) do
  redis.call('ZADD', key, now + ARGV[1], ARGV[2 * i])
  redis.call('EXPIRE', key, ARGV[1])
end
return 1`;

/** Redis is working, but the key holds another kind of value. */
export const isWrongType = (error: unknown): boolean => messageOf(error).startsWith("WRONGTYPE");

export class RedisStore {
  readonly #link: RedisLink;
  readonly #realm: string;
  readonly #instance = randomBytes(8).toString("hex");

  constructor(link: RedisLink, realm: string) {
    this.#link = link;
    this.#realm = realm;
  }

  async findKey(username: string): Promise<Uint8Array | undefined> {
    const hex = await this.#link.send<string | null>("GET", `turn/realm/${this.#realm}/user/${username}/key`);
    const [, digits] = /^\s*(?:0x)?([\da-f]{32})\s*$/i.exec(hex ?? "") ?? [];
    return digits === undefined ? undefined : Uint8Array.fromHex(digits);
  }

  /** Throws an `invalid-input` error if a value is malformed. */
  async readSettings(): Promise<RealmSettings> {
    const key = (name: string): string => `turn/realm/${this.#realm}/${name}`;
    const read = <Reply>(command: string, name: string): Promise<Reply> =>
      this.#link.send<Reply>(command, key(name)).catch((error) => {
        if (!isWrongType(error)) throw error;
        throw invalidInput(
          `Redis key ${key(name)} is not a ${command === "GET" ? "string" : "set"}`,
          `Delete it, and write it again with ${command === "GET" ? "SET" : "SADD"}.`,
        );
      });
    const members = async (name: string): Promise<string[]> =>
      (await read<string[]>("SMEMBERS", name)).sort();
    const ranges = async (name: string): Promise<AddressRange[]> =>
      (await members(name)).map((text) => locate(`Redis key ${key(name)}`, () => parseAddressRange(text)));
    const number = async (name: string): Promise<number | undefined> => {
      const text = await read<string | null>("GET", name);
      const value = parseDecimal(text?.trim() ?? "", 0, Infinity);
      if (text === null || value !== undefined) return value;
      throw invalidInput(
        `Redis key ${key(name)}: ${quote(text)} is not a whole number`,
        "Correct or delete the key.",
      );
    };
    const [secrets, allowed, denied, maxBps, totalQuota, userQuota] = await Promise.all([
      members("secret"),
      ranges("allowed-peer-ip"),
      ranges("denied-peer-ip"),
      number("max-bps"),
      number("total-quota"),
      number("user-quota"),
    ]);
    return {
      secrets: secrets.filter((secret) => secret !== ""),
      allowed,
      denied,
      maxBps,
      totalQuota,
      userQuota,
    };
  }

  /** Counts an allocation for the whole fleet, unless that would exceed a limit. */
  async admit(id: number, account: string, limits: QuotaLimits): Promise<boolean> {
    return await this.#lease([[id, account]], limits) === 1;
  }

  async renew(allocations: readonly (readonly [id: number, account: string])[]): Promise<void> {
    for (let first = 0; first < allocations.length; first += RENEWALS_PER_COMMAND) {
      await this.#lease(allocations.slice(first, first + RENEWALS_PER_COMMAND), { perUser: 0, total: 0 });
    }
  }

  release(id: number, account: string): void {
    for (const key of this.#quotaKeys(account)) void this.#link.tell("ZREM", key, `${this.#instance}/${id}`);
  }

  /** Publishes on coturn's channels, in its words: "rcv" is from the client and "sent" is to it. */
  publish(
    { kind, id, username, lifetime, toPeers, toClient }: AllocationEvent,
    before: AllocationEvent | undefined,
  ): void {
    const channel = `turn/realm/${this.#realm}/user/${username}/allocation/${this.#instance}${id}`;
    const totals = [...toPeers, ...toClient];
    const earlier = before ? [...before.toPeers, ...before.toClient] : [0, 0, 0, 0];
    const traffic = (values: readonly number[]): string =>
      ["rcvp", "rcvb", "sentp", "sentb"].map((name, at) => `${name}=${values[at]}`).join(", ");
    if (kind !== "new") {
      void this.#link.tell(
        "PUBLISH",
        `${channel}/traffic`,
        traffic(totals.map((value, at) => value - earlier[at])),
      );
    }
    if (kind === "deleted") void this.#link.tell("PUBLISH", `${channel}/total_traffic`, traffic(totals));
    void this.#link.tell(
      "PUBLISH",
      `${channel}/status`,
      kind === "deleted" ? kind : `${kind} lifetime=${lifetime}`,
    );
  }

  #lease(
    allocations: readonly (readonly [number, string])[],
    { total, perUser }: QuotaLimits,
  ): Promise<number> {
    const keys = allocations.flatMap(([, account]) => this.#quotaKeys(account));
    const members = allocations.flatMap(([id]) =>
      [total, perUser].flatMap((limit) => [`${this.#instance}/${id}`, `${limit}`])
    );
    return this.#link.send("EVAL", ADMIT, `${keys.length}`, ...keys, `${LEASE_SECONDS}`, ...members);
  }

  #quotaKeys(account: string): string[] {
    return [
      `natkit/v1/realm/${this.#realm}/allocations`,
      `natkit/v1/realm/${this.#realm}/user/${account}/allocations`,
    ];
  }
}
