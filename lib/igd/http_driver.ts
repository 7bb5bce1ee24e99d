// The TCP connections: requests from control points, and events to them.
import { connect, createServer, type Server, type Socket } from "node:net";
import { type Ipv4, tryParseIpv4 } from "../ip/address.ts";
import { type Endpoint, formatAddress } from "../ip/endpoint.ts";
import type { Count } from "./counters.ts";
import type { Notification } from "./events.ts";
import { formatResponse, type HttpRequest, type HttpResponse, readRequest } from "./wire/http.ts";

const [MOST_PER_HOST, MOST_IN_ALL] = [16, 128];
const PATIENCE_MS = 5000;

export interface HttpHandlers {
  readonly count: Count;
  admits(host: Ipv4): boolean;
  answer(request: HttpRequest, host: Ipv4): Promise<HttpResponse>;
  failed(error: Error): void;
}

/** Serves one request on each connection. The caller has `server` listen. */
export class HttpServer {
  readonly server: Server = createServer({ allowHalfOpen: true }, (socket) => this.#accept(socket));
  readonly #hosts = new Map<Socket, Ipv4>();
  readonly #handlers: HttpHandlers;
  readonly #patienceMs: number;

  constructor(handlers: HttpHandlers, patienceMs: number = PATIENCE_MS) {
    this.#handlers = handlers;
    this.#patienceMs = patienceMs;
    // A failed accept, as when out of descriptors, costs one connection.
    this.server.on("error", () => handlers.count("connectionsRefused"));
  }

  close(): void {
    this.server.close();
    for (const socket of this.#hosts.keys()) socket.destroy();
  }

  #accept(socket: Socket): void {
    const { count, admits, failed } = this.#handlers;
    socket.on("error", () => socket.destroy());
    const host = tryParseIpv4(socket.remoteAddress ?? "");
    const own = [...this.#hosts.values()].filter((other) => other === host).length;
    if (host === undefined || !admits(host)) count("strangersIgnored");
    else if (own >= MOST_PER_HOST || this.#hosts.size >= MOST_IN_ALL) count("connectionsRefused");
    else {
      this.#hosts.set(socket, host);
      // A client that hangs up keeps its place until its action is done, so the caps bound those too.
      return void this.#serve(socket, host).catch(failed).finally(() => this.#hosts.delete(socket));
    }
    socket.destroy();
  }

  async #serve(socket: Socket, host: Ipv4): Promise<void> {
    const closed = new Promise((resolve) => socket.on("close", resolve));
    const request = await this.#read(socket);
    if (request === undefined) return void socket.destroy();
    const text = "method" in request
      ? formatResponse(await this.#handlers.answer(request, host), new Date(), request.method)
      : formatResponse(request, new Date());
    // Closing with input unread would reset the connection, and the client might lose the answer.
    if (!socket.destroyed) socket.end(text);
    const deadline = setTimeout(() => socket.destroy(), this.#patienceMs);
    await closed;
    clearTimeout(deadline);
  }

  /** The request, or the response that refuses it, or undefined if none came. */
  #read(socket: Socket): Promise<HttpRequest | HttpResponse | undefined> {
    const { count } = this.#handlers;
    return new Promise((resolve) => {
      let text: string | undefined = "";
      let hasContinued = false;
      const finish = (outcome?: HttpRequest | HttpResponse): void => {
        clearTimeout(deadline);
        text = undefined;
        resolve(outcome);
      };
      const deadline = setTimeout(() => {
        count("requestsTimedOut");
        finish();
      }, this.#patienceMs);
      socket.on("end", () => finish()).on("close", () => finish()).on("data", (bytes) => {
        if (text === undefined) return;
        const reading = readRequest(text += bytes.toString("latin1"));
        if (reading.state === "whole") finish(reading.request);
        else if (reading.state !== "partial") {
          count(reading.state === "malformed" ? "requestsMalformed" : "requestsTooLarge");
          finish({ status: reading.state === "malformed" ? 400 : 413 });
        } else if (!hasContinued && reading.head?.headers.get("expect")?.toLowerCase() === "100-continue") {
          hasContinued = true;
          socket.write("HTTP/1.1 100 Continue\r\n\r\n");
        }
      });
    });
  }
}

/** Returns whether the subscriber took the event. A redirection is never followed. */
export async function deliver({ attempts, finish }: Notification, signal: AbortSignal): Promise<boolean> {
  try {
    for (const { to, message } of attempts) {
      if (!signal.aborted && await isAccepted(to, message, signal)) return true;
    }
    return false;
  } finally {
    finish();
  }
}

function isAccepted(to: Endpoint, message: string, signal: AbortSignal): Promise<boolean> {
  return new Promise((resolve) => {
    let reply = "";
    const socket = connect(to.port, formatAddress(to.address), () => socket.write(message));
    const end = (): void => {
      clearTimeout(deadline);
      signal.removeEventListener("abort", end);
      socket.destroy();
      resolve(/^HTTP\/1\.\d 2/.test(reply));
    };
    const deadline = setTimeout(end, PATIENCE_MS);
    signal.addEventListener("abort", end);
    socket.on("error", end).on("close", end).on("data", (bytes) => {
      if ((reply += bytes.toString("latin1")).length >= "HTTP/1.1 200".length) end();
    });
  });
}
