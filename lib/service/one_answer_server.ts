// A server for clients that each send one short request and take one answer.
import { createServer, type Server, type Socket } from "node:net";
import { CONTROL_TIMEOUT_MS } from "./control_protocol.ts";

const MOST_CLIENTS = 32;

export interface Exchange {
  readonly longestRequest: number;
  readonly endOfRequest: RegExp;
  /** It must not reject. `gone` says that the client waits no longer. */
  answer(request: string, gone: AbortSignal): Promise<string>;
  /** A client was cut off for being one too many, too slow or too long. */
  refused(): void;
}

/** The caller makes it listen. `close` also cuts off its clients. */
export function createOneAnswerServer(exchange: Exchange): { server: Server; close(): void } {
  const clients = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (client) => {
    client.on("error", () => client.destroy()).on("close", () => clients.delete(client));
    clients.add(client);
    serveClient(client, exchange);
    if (clients.size <= MOST_CLIENTS) return;
    // The oldest goes, so that idle connections cannot keep everyone else out.
    const [oldest] = clients;
    clients.delete(oldest);
    refuse(oldest, exchange);
  });
  return {
    server,
    close() {
      server.close();
      for (const client of clients) client.destroy();
    },
  };
}

function serveClient(client: Socket, exchange: Exchange): void {
  const deadline = setTimeout(() => refuse(client, exchange), CONTROL_TIMEOUT_MS);
  const gone = new AbortController();
  let [request, isAnswering] = ["", false];
  client.on("end", () => isAnswering || client.end()).on("close", () => {
    clearTimeout(deadline);
    gone.abort();
  });
  client.setEncoding("utf8").on("data", async (text: string) => {
    request += text;
    if (request.length > exchange.longestRequest) return refuse(client, exchange);
    if (isAnswering || !exchange.endOfRequest.test(request)) return;
    isAnswering = true;
    const answer = await exchange.answer(request, gone.signal);
    if (client.writable) client.end(answer);
  });
}

function refuse(client: Socket, exchange: Exchange): void {
  exchange.refused();
  client.destroy();
}
