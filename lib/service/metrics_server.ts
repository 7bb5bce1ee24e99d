// `--metrics`: Prometheus text over HTTP, a request to a connection.
import { Buffer } from "node:buffer";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { type Endpoint, formatAddress, formatEndpoint, sameEndpoint } from "../ip/endpoint.ts";
import type { StatusReply } from "./control_protocol.ts";
import { CounterSet } from "./counters.ts";
import { log } from "./log.ts";
import { createOneAnswerServer } from "./one_answer_server.ts";

export interface MetricsPlan {
  readonly address: Endpoint;
  /** natkit's own. */
  readonly version: string;
}

export const METRICS_COUNTERS = new CounterSet({
  metricsClientsRefused: "metrics connections cut off: over 32 at once, over 16 KiB, or over 10 seconds",
});

const REMEDIES: Readonly<Record<string, string>> = {
  EADDRINUSE: "Another program has that port. Give each service a --metrics port of its own.",
  EACCES: "Use a port above 1023.",
};

export class MetricsServer {
  readonly #status: Promise<() => StatusReply>;
  readonly #counts = METRICS_COUNTERS.allocate();
  #open: { readonly plan: MetricsPlan; readonly listening: string; close(): void } | undefined;

  /** Scrapes that come early wait for `status`. */
  constructor(status: Promise<() => StatusReply>) {
    this.#status = status;
  }

  /** Keys for the status. */
  details(): Record<string, string> {
    return this.#open ? { metrics: this.#open.listening } : {};
  }

  counters(): Record<string, number> {
    return this.#open ? METRICS_COUNTERS.read([this.#counts]) : {};
  }

  /** Listens as planned, or not at all without a plan, and runs `then`. If either fails, it listens as before. */
  async follow(plan: MetricsPlan | undefined, then: () => void = () => {}): Promise<void> {
    const before = this.#open?.plan;
    if (plan && before && sameEndpoint(plan.address, before.address)) return then();
    try {
      await this.#listen(plan);
      then();
    } catch (error) {
      await this.#listen(before).catch((cause) => log.error`${messageOf(cause)}`);
      throw error;
    }
  }

  close(): void {
    this.#open?.close();
    this.#open = undefined;
  }

  async #listen(plan: MetricsPlan | undefined): Promise<void> {
    // First, since the new address may overlap the old one.
    this.close();
    if (plan === undefined) return;
    const { CONTENT_TYPE, formatMetrics } = await import("./prometheus.ts");
    const { server, close } = createOneAnswerServer({
      longestRequest: 16384,
      endOfRequest: /\n\r?\n/,
      refused: () => this.#counts[METRICS_COUNTERS.index.metricsClientsRefused]++,
      answer: (request) =>
        respond(request, CONTENT_TYPE, async () => formatMetrics((await this.#status)(), plan.version)),
    });
    const { address, port } = plan.address;
    try {
      await once(server.listen({ host: formatAddress(address), port, exclusive: true }), "listening");
    } catch (cause) {
      const code = systemCode(cause) ?? "";
      const isTaken = code === "EADDRINUSE";
      throw new NatkitError(
        isTaken ? "in-use" : "failed",
        `cannot serve metrics on ${formatEndpoint(plan.address)}: ${
          isTaken ? "the port is in use" : messageOf(cause)
        }`,
        REMEDIES[code] ?? "Give --metrics an address that this host has.",
        { cause },
      );
    }
    server.on("error", (error) => log.warn`metrics: ${error.message}`);
    const listening = formatEndpoint({ address, port: (server.address() as AddressInfo).port });
    this.#open = { plan, listening, close };
    log.info`metrics at http://${listening}/metrics`;
  }
}

export async function respond(
  request: string,
  contentType: string,
  scrape: () => Promise<string>,
): Promise<string> {
  const [, method, path] = /^(\S+) ([^\s?]+)(?:\?\S*)? HTTP\/1\.\d\r?\n/.exec(request) ?? [];
  const response = (status: string, body: string, type = "text/plain; charset=utf-8"): string =>
    [
      `HTTP/1.1 ${status}`,
      `Content-Type: ${type}`,
      `Content-Length: ${Buffer.byteLength(body)}`,
      "Allow: GET, HEAD",
      "Connection: close",
      "",
      method === "HEAD" ? "" : body,
    ].join("\r\n");
  if (method === undefined) return response("400 Bad Request", "This port speaks plain HTTP/1.\n");
  if (path !== "/metrics") return response("404 Not Found", "The metrics are at /metrics.\n");
  if (method !== "GET" && method !== "HEAD") return response("405 Method Not Allowed", "Use GET.\n");
  try {
    return response("200 OK", await scrape(), contentType);
  } catch (error) {
    return response("500 Internal Server Error", `${messageOf(error)}\n`);
  }
}
