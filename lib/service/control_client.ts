import { readdirSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import * as z from "zod/mini";
import { messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { printable, quote } from "../base/text.ts";
import {
  CONTROL_TIMEOUT_MS,
  type ListRequest,
  type Page,
  PROTOCOL_VERSION,
  type Snapshot,
  SOCKET_SUFFIX,
  type StatusReply,
} from "./control_protocol.ts";
import { runDirectories } from "./directories.ts";
import { TABLE_NAMES, type TableName } from "./tables.ts";

const LONGEST_REPLY = 1 << 24;
/** A timeout is counted in steps, so that a pause of this process costs the service only one. */
const TIMEOUT_STEPS = 20;

const Reply = z.object({
  status: z.looseObject({
    kind: z.string(),
    name: z.string(),
    pid: z.number(),
    uptimeSeconds: z.number(),
    counters: z.record(z.string(), z.number()),
  }),
  descriptions: z.record(z.string(), z.string()),
  events: z._default(
    z.array(
      z.object({
        id: z.number(),
        time: z.string(),
        level: z.enum(["info", "warning", "error"]),
        text: z.string(),
      }),
    ),
    [],
  ),
  tables: z._default(z.array(z.string()), []),
  namespace: z.optional(z.string()),
});

const PageReply = z.object({
  rows: z.array(z.looseObject({})),
  total: z.number(),
  matched: z.optional(z.number()),
  next: z.optional(z.number()),
});

export interface LocatedReply extends Snapshot {
  /** The path of its control socket, which a restart changes. */
  readonly socket: string;
  /** The service's `NETWORK_NAMESPACE`. */
  readonly namespace?: string;
}

export interface Survey {
  readonly replies: readonly LocatedReply[];
  /** Directories that could not be read, and services that are there and did not answer. */
  readonly failures: readonly NatkitError[];
}

/** Asks every running service for its snapshot. */
export async function surveyServices(
  timeoutMs = CONTROL_TIMEOUT_MS,
  directories: readonly string[] = runDirectories(),
): Promise<Survey> {
  const replies: LocatedReply[] = [];
  const failures: NatkitError[] = [];
  const note = (path: string, cause: unknown): void => {
    const code = systemCode(cause);
    // A service that was killed leaves its socket behind, and one that stops takes it away.
    if (code === "ENOENT" || code === "ECONNREFUSED") return;
    failures.push(
      code === "EACCES"
        ? new NatkitError(
          "permission",
          `${quote(path)} belongs to another user`,
          "Run it with sudo to see that user's services.",
          { cause },
        )
        : new NatkitError(
          "failed",
          `no status from ${quote(path)}: ${messageOf(cause)}`,
          "Check that the service is not stopped or stuck.",
          { cause },
        ),
    );
  };

  const sockets = directories.flatMap((directory) => {
    try {
      return readdirSync(directory).filter((name) => name.endsWith(SOCKET_SUFFIX)).map((name) =>
        join(directory, name)
      );
    } catch (error) {
      note(directory, error);
      return [];
    }
  });
  await Promise.all(
    sockets.map((path) =>
      askStatus(path, timeoutMs).then((reply) => replies.push(reply), (error) => note(path, error))
    ),
  );
  const order = ({ status }: StatusReply): string => `${status.kind} ${status.name} ${status.pid}`;
  return { replies: replies.sort((a, b) => order(a) < order(b) ? -1 : 1), failures };
}

/** A page of one of the service's `tables`. Rejects with a `NatkitError`. */
export async function listTable<Table extends TableName>(
  { socket }: Pick<LocatedReply, "socket">,
  request: ListRequest<Table>,
): Promise<Page<Table>> {
  try {
    const page = PageReply.safeParse(await ask(socket, { command: "list", ...request }, CONTROL_TIMEOUT_MS));
    if (!page.success) throw new Error("its answer is not a page");
    return page.data as unknown as Page<Table>;
  } catch (cause) {
    const message = `no ${request.table} from ${quote(socket)}: ${messageOf(cause)}`;
    throw new NatkitError("failed", message, "Check that the service is not stopped or stuck.", { cause });
  }
}

async function askStatus(socket: string, timeoutMs: number): Promise<LocatedReply> {
  const question = (): Promise<unknown> => ask(socket, { command: "status" }, timeoutMs);
  // A service that stops cuts its clients off. Asking again finds it gone, which is no failure.
  const isCutOff = (error: unknown): boolean => ["ECONNRESET", "EPIPE"].includes(systemCode(error) ?? "");
  const reply = Reply.safeParse(
    await question().catch((error) => isCutOff(error) ? question() : Promise.reject(error)),
  );
  if (!reply.success) throw new Error("its answer is not a status");
  // A newer service may have tables that this program does not know.
  return { ...reply.data, socket, tables: TABLE_NAMES.filter((name) => reply.data.tables.includes(name)) };
}

async function ask(path: string, request: object, timeoutMs: number): Promise<unknown> {
  const line = await new Promise<string>((resolve, reject) => {
    let text = "";
    const socket = connect(
      path,
      () => socket.write(`${JSON.stringify({ version: PROTOCOL_VERSION, ...request })}\n`),
    );
    let steps = 0;
    const deadline = setInterval(() => {
      if (++steps === TIMEOUT_STEPS) socket.destroy(new Error("it did not answer in time"));
    }, timeoutMs / TIMEOUT_STEPS);
    socket.setEncoding("utf8").on("error", reject).on("data", (more: string) => {
      if ((text += more).length > LONGEST_REPLY) socket.destroy(new Error("its answer is too long"));
    }).on("close", () => {
      clearInterval(deadline);
      if (text !== "") resolve(text);
      else reject(Object.assign(new Error("it hung up without an answer"), { code: "ECONNRESET" }));
    });
  });
  const answer = JSON.parse(line) as { error?: unknown } | null;
  if (typeof answer?.error === "string") throw new Error(printable(answer.error));
  return answer;
}
