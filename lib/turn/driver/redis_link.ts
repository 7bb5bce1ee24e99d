import { setTimeout as sleep } from "node:timers/promises";
import { createClient } from "@redis/client";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../service/log.ts";
import type { RedisAddress } from "./redis_address.ts";
import { isWrongType } from "./redis_store.ts";

const COMMAND_TIMEOUT_MS = 1000;
const RECONNECT_MS = 500;
const MOST_QUEUED = 10_000;

/** A connection that keeps reconnecting. While it is down, commands fail at once instead of piling up. */
export class RedisLink {
  readonly #client;
  readonly #name: string;
  readonly #failed: () => void;
  readonly #settled = Promise.withResolvers<void>();
  readonly #patienceMs: number;
  #isUp: boolean | undefined;
  #silentSince: number | undefined;

  /** `failed` is told of each command that fails, and `connected` of each new connection. */
  constructor(address: RedisAddress, failed: () => void, connected: () => void = () => {}) {
    const { host, port, database, username, password } = address;
    this.#name = `Redis at ${host} port ${port}`;
    this.#failed = failed;
    this.#patienceMs = address.connectTimeoutSeconds * 1000;
    this.#client = createClient({
      socket: {
        host,
        port,
        connectTimeout: this.#patienceMs,
        reconnectStrategy: RECONNECT_MS,
      },
      RESP: 2,
      database,
      username,
      password,
      disableOfflineQueue: true,
      commandsQueueMaxLength: MOST_QUEUED,
    });
    this.#client.on("error", (error) => this.#note(false, error)).on("ready", () => {
      this.#note(true);
      connected();
    });
    this.#connect();
  }

  get isUp(): boolean {
    return this.#isUp === true;
  }

  /** Resolves once the first attempt has succeeded or failed, or has taken too long to wait for. */
  firstAttempt(): Promise<void> {
    return Promise.race([this.#settled.promise, sleep(2 * COMMAND_TIMEOUT_MS)]);
  }

  async send<Reply>(...command: string[]): Promise<Reply> {
    const late = Promise.withResolvers<never>();
    const timer = setTimeout(() => {
      late.reject(new Error("it does not answer"));
      this.#replaceIfSilent();
    }, COMMAND_TIMEOUT_MS);
    try {
      const reply = await Promise.race([this.#client.sendCommand<Reply>(command), late.promise]);
      this.#note(true);
      return reply;
    } catch (error) {
      this.#failed();
      this.#note(isWrongType(error), error);
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** For a command whose failure is only counted. */
  async tell(...command: string[]): Promise<void> {
    await this.send(...command).catch(() => {});
  }

  async close(): Promise<void> {
    // Commands are answered in order, so this one's answer means the last releases are done.
    if (this.isUp) await this.tell("PING");
    if (this.#client.isOpen) this.#client.destroy();
  }

  #connect(): void {
    this.#client.connect().catch((error) => this.#note(false, error));
  }

  /** The client reconnects only when its socket fails, which takes many minutes if the host has vanished. */
  #replaceIfSilent(): void {
    const now = performance.now();
    if (now - (this.#silentSince ??= now) < this.#patienceMs || !this.#client.isReady) return;
    this.#client.destroy();
    this.#connect();
  }

  #note(isUp: boolean, error?: unknown): void {
    if (isUp) this.#silentSince = undefined;
    this.#settled.resolve();
    if (isUp === this.#isUp) return;
    this.#isUp = isUp;
    if (isUp) log.info`${this.#name} is connected`;
    else log.warn`${this.#name} is failing, and live relays carry on without it: ${messageOf(error)}`;
  }
}
