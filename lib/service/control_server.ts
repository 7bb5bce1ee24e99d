import { Buffer } from "node:buffer";
import { once } from "node:events";
import { chmodSync, lstatSync, mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs";
import { connect, type Server } from "node:net";
import { dirname, join } from "node:path";
import process from "node:process";
import { messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { NETWORK_NAMESPACE } from "../os/own_namespace.ts";
import { PROTOCOL_VERSION, type Snapshot, SOCKET_SUFFIX } from "./control_protocol.ts";
import { answerListing, Pace, type Tables } from "./listing.ts";
import { log } from "./log.ts";
import { createOneAnswerServer } from "./one_answer_server.ts";

/** The size of sun_path on the BSDs; Linux allows four bytes more. */
const LONGEST_PATH = 103;

export interface ControlHandlers {
  snapshot(): Snapshot;
  tables(): Tables;
  /** A client was cut off for being one too many, too slow or too long. */
  refused(): void;
}

/** Opens a control socket that only its owner can use, and returns the function that removes it. */
export async function openControlSocket(
  directory: string,
  label: string,
  handlers: ControlHandlers,
): Promise<() => void> {
  await removeDeadSockets(directory);
  // With the pid, since services in different network namespaces may have one name.
  const path = join(directory, `${label}-${process.pid}${SOCKET_SUFFIX}`);
  const { server, close } = createOneAnswerServer({
    longestRequest: 4096,
    endOfRequest: /\n/,
    refused: handlers.refused,
    answer: (request, gone) => answerLine(request, handlers, gone),
  });

  try {
    await listenPrivately(server, path);
  } catch (cause) {
    close();
    if (systemCode(cause) === "EAFNOSUPPORT") {
      log
        .warn`this system allows no Unix sockets, so natkit status and the dashboard cannot see this service`;
      return close;
    }
    const message = `cannot open the control socket ${quote(path)}: ${messageOf(cause)}`;
    throw new NatkitError("failed", message, "Set NATKIT_RUN_DIR to a short path that you can write to.", {
      cause,
    });
  }
  server.on("error", (error) => log.warn`control socket: ${error.message}`);
  return () => {
    close();
    try {
      rmSync(path, { force: true });
    } catch (error) {
      // After giving up root. The next service to start clears it away.
      log.debug`the control socket stays: ${messageOf(error)}`;
    }
  };
}

/**
 * The socket gets its name only once it is private and listens. So no other user can connect early, and no service
 * that starts meanwhile takes it for a dead one.
 */
async function listenPrivately(server: Server, path: string): Promise<void> {
  if (Buffer.byteLength(path) > LONGEST_PATH) throw new Error("the path is too long for a socket");
  // Services in different PID namespaces may have one pid.
  if (lstatSync(path, { throwIfNoEntry: false })) throw new Error("it is in use");
  // Windows has no modes, and a socket inherits who may use it from its directory.
  if (process.platform === "win32") return void await once(server.listen(path), "listening");
  const hidden = mkdtempSync(join(dirname(path), "new"));
  try {
    const draft = join(hidden, "s");
    await once(server.listen(draft), "listening");
    chmodSync(draft, 0o600);
    renameSync(draft, path);
  } finally {
    rmSync(hidden, { recursive: true, force: true });
  }
}

/** Never rejects, whatever the request. */
export async function answerLine(
  request: string,
  handlers: ControlHandlers,
  gone: AbortSignal,
): Promise<string> {
  const reply = await answer(request, handlers, gone).catch((error) => ({ error: messageOf(error) }));
  return `${JSON.stringify({ version: PROTOCOL_VERSION, ...reply })}\n`;
}

async function answer(request: string, handlers: ControlHandlers, gone: AbortSignal): Promise<object> {
  const asked = JSON.parse(request) as Record<string, unknown> | null;
  if (asked?.command === "status") return { ...handlers.snapshot(), namespace: NETWORK_NAMESPACE };
  if (asked?.command === "list") return await answerListing(handlers.tables(), asked, new Pace(gone));
  throw new Error("unknown command");
}

/** Clears away the sockets of services that were killed. Other programs' files are left alone. */
async function removeDeadSockets(directory: string): Promise<void> {
  const isSocket = (name: string): boolean | undefined =>
    lstatSync(join(directory, name), { throwIfNoEntry: false })?.isSocket();
  const sockets = readdirSync(directory).filter((name) => /-\d+\.sock$/.test(name) && isSocket(name));
  await Promise.all(sockets.map(async (name) => {
    const probe = connect(join(directory, name));
    try {
      await once(probe, "connect");
    } catch (error) {
      if (systemCode(error) === "ECONNREFUSED") rmSync(join(directory, name), { force: true });
    }
    probe.destroy();
  }));
}
