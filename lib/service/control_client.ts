import { readdirSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import * as z from "zod/mini";
import { messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { CONTROL_TIMEOUT_MS, SOCKET_SUFFIX, STATUS_REQUEST, type StatusReply } from "./control_protocol.ts";
import { runDirectories } from "./directories.ts";

const LONGEST_REPLY = 1 << 24;

const Reply = z.object({
  status: z.looseObject({
    kind: z.string(),
    name: z.string(),
    pid: z.number(),
    uptimeSeconds: z.number(),
    counters: z.record(z.string(), z.number()),
  }),
  descriptions: z.record(z.string(), z.string()),
  namespace: z.optional(z.string()),
});

export interface LocatedReply extends StatusReply {
  /** The service's `NETWORK_NAMESPACE`. */
  readonly namespace?: string;
}

export interface Survey {
  readonly replies: readonly LocatedReply[];
  /** Directories that could not be read, and services that are there and did not answer. */
  readonly failures: readonly NatkitError[];
}

/** Asks every running service for its status. */
export async function surveyServices(): Promise<Survey> {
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

  const sockets = runDirectories().flatMap((directory) => {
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
    sockets.map((path) => askStatus(path).then((reply) => replies.push(reply), (error) => note(path, error))),
  );
  const order = ({ status }: StatusReply): string => `${status.kind} ${status.name} ${status.pid}`;
  return { replies: replies.sort((a, b) => order(a) < order(b) ? -1 : 1), failures };
}

async function askStatus(path: string): Promise<LocatedReply> {
  const line = await new Promise<string>((resolve, reject) => {
    let text = "";
    const socket = connect(path, () => socket.write(STATUS_REQUEST));
    const deadline = setTimeout(
      () => socket.destroy(new Error("it did not answer in time")),
      CONTROL_TIMEOUT_MS,
    );
    socket.setEncoding("utf8").on("error", reject).on("data", (more: string) => {
      if ((text += more).length > LONGEST_REPLY) socket.destroy(new Error("its answer is too long"));
    }).on("close", () => {
      clearTimeout(deadline);
      resolve(text);
    });
  });
  const reply = Reply.safeParse(JSON.parse(line));
  if (!reply.success) throw new Error("its answer is not a status");
  return reply.data;
}
