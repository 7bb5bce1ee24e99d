import { formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import type { MetricsPlan } from "../../lib/service/metrics_server.ts";
import manifest from "../../package.json" with { type: "json" };
import { optional } from "./settings.ts";

export const METRICS = optional<MetricsPlan>({
  placeholder: "HOST:PORT",
  parse: (text) => ({
    address: parseEndpoint(
      text.replace(/^localhost:/i, "127.0.0.1:").replace(/^(?=:\d+$)/, "0.0.0.0"),
      undefined,
      0,
    ),
    version: manifest.version,
  }),
  format: ({ address }) => formatEndpoint(address),
}, "serve Prometheus text at /metrics on this address");
