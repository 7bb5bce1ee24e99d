import { invalidInput } from "../../base/errors.ts";
import { parseDecimal } from "../../base/text.ts";

export interface RedisAddress {
  readonly host: string;
  readonly port: number;
  readonly database: number;
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly connectTimeoutSeconds: number;
}

const KEYS: Readonly<Record<string, string>> = {
  ip: "host",
  host: "host",
  addr: "host",
  ipaddr: "host",
  hostaddr: "host",
  port: "port",
  dbname: "database",
  db: "database",
  database: "database",
  user: "username",
  password: "password",
  pwd: "password",
  passwd: "password",
  connect_timeout: "timeout",
  timeout: "timeout",
};

/** Parses coturn's `ip=... port=... dbname=... password=...`. No error quotes it, for the password's sake. */
export function parseRedisAddress(text: string): RedisAddress {
  const refuse = (): never => {
    throw invalidInput("this is not a Redis address", 'Write "ip=HOST port=N dbname=N password=SECRET".');
  };
  const given = new Map(
    text.trim().split(/\s+/).map((pair) => {
      const [, key = "", value] = /^(\w+)=(.*)$/.exec(pair) ?? [];
      return [Object.hasOwn(KEYS, key.toLowerCase()) ? KEYS[key.toLowerCase()] : refuse(), value];
    }),
  );
  const number = (key: string, fallback: number, highest: number): number =>
    parseDecimal(given.get(key) ?? `${fallback}`, 0, highest) ?? refuse();
  return {
    host: given.get("host") || "127.0.0.1",
    port: number("port", 6379, 65535),
    database: number("database", 0, 65535),
    username: given.get("username"),
    password: given.get("password"),
    connectTimeoutSeconds: number("timeout", 5, 3600) || 5,
  };
}
