// A snapshot as Prometheus text. Every name and label comes from the program or its settings, never from traffic.
import { Counter, Gauge, Registry } from "prom-client";
import type { StatusReply } from "./control_protocol.ts";

export const CONTENT_TYPE: string = Registry.PROMETHEUS_CONTENT_TYPE;

/** Counters that make one family. The rest of a counter's name is the value of the label. */
const FAMILIES = [
  { pattern: /^drop([A-Z].*)/, name: "drops", label: "reason", help: "packets or messages dropped" },
  { pattern: /^refused([A-Z].*)/, name: "refusals", label: "reason", help: "requests refused" },
  {
    pattern: /^packets(\dto\d|To.*|Hairpinned)/,
    name: "packets",
    label: "direction",
    help: "packets passed on",
  },
  { pattern: /^bytes(\dto\d|To.*|Hairpinned)/, name: "bytes", label: "direction", help: "bytes passed on" },
] as const;

/** The keys of a status that are gauges. `routeCount` is exported as `routes`. */
const GAUGES: Readonly<Record<string, string>> = {
  workers: "threads that handle packets",
  sessions: "sessions in the port-translation table",
  maxSessions: "sessions that the table can hold",
  bindings: "bindings in the table",
  hosts: "hosts that have a session or a binding",
  routeCount: "routes into the device",
  eamCount: "explicit address mappings",
  ruleCount: "mapping rules",
  leaseCount: "addresses or prefixes leased",
  prefixLeases: "prefixes delegated",
  prefixCapacity: "prefixes that can be delegated at once",
  ipv4Leases: "IPv4 addresses and port sets leased",
  ipv4Capacity: "IPv4 addresses and port sets that can be leased at once",
  offers: "offers kept for clients that have yet to confirm",
  allocations: "allocations held",
  draining: "1 while new allocations are refused",
  openConnections: "connections open",
  mappings: "port mappings held",
  mappingsDown: "port mappings that the PCP server does not carry",
  mappedPorts: "external ports that mappings hold",
  mappedHosts: "hosts that have a port mapping",
  authSessions: "authenticated PCP sessions",
  authHalfOpen: "PCP sessions that are not yet authenticated",
  subscriptions: "event subscriptions held",
  bindingCount: "bindings in the table",
};

/** The keys of a status that hold one of a few words. */
const STATES: Readonly<Record<string, string>> = {
  state: "1 for the state that the service is in",
  redis: "1 for the state of the connection to Redis",
};

const INFO_KEYS = ["kind", "name", "mode", "type", "datapath", "realm"];

const snakeCase = (name: string): string => name.replace(/(?<=.)[A-Z]/g, "_$&").toLowerCase();

export function formatMetrics({ status, descriptions }: StatusReply, version: string): Promise<string> {
  const registry = new Registry();
  const prefix = `natkit_${status.kind.replace(/-.*/, "")}_`;
  const gauge = (name: string, help: string, value: number, labels: Record<string, string> = {}): void =>
    new Gauge({ name, help, labelNames: Object.keys(labels), registers: [registry] }).set(labels, value);
  const count = (name: string, help: string, value: number, labels: Record<string, string> = {}): void => {
    const family = registry.getSingleMetric(name) as Counter | undefined;
    (family ?? new Counter({ name, help, labelNames: Object.keys(labels), registers: [registry] })).inc(
      labels,
      value,
    );
  };

  const info = INFO_KEYS.flatMap((key) => typeof status[key] === "string" ? [[key, status[key]]] : []);
  gauge("natkit_info", "what the service is", 1, { ...Object.fromEntries(info), version });
  gauge("natkit_uptime_seconds", "time since the service started", status.uptimeSeconds);
  for (const [key, value] of Object.entries(status)) {
    const name = prefix + snakeCase(key).replace(/_count$/, "s");
    if (typeof value === "string" && Object.hasOwn(STATES, key)) {
      gauge(name, STATES[key], 1, { state: value });
    } else if (/number|boolean/.test(typeof value) && Object.hasOwn(GAUGES, key)) {
      gauge(name, GAUGES[key], Number(value));
    }
  }
  for (const [key, value] of Object.entries(status.counters)) {
    const family = FAMILIES.find(({ pattern }) => pattern.test(key));
    const labels = family && { [family.label]: snakeCase(key.replace(family.pattern, "$1")) };
    count(
      `${prefix}${family?.name ?? snakeCase(key)}_total`,
      family?.help ?? descriptions[key] ?? key,
      value,
      labels,
    );
  }
  return registry.metrics();
}
