import process from "node:process";
import { formatEndpoint } from "../../lib/ip/endpoint.ts";
import type { Service } from "../../lib/service/lifecycle.ts";
import { log } from "../../lib/service/log.ts";
import { endpointsOf } from "../../lib/stun/server/config.ts";
import { STUN_COUNTERS } from "../../lib/stun/server/counters.ts";
import { type ServerPlan, StunServer } from "../../lib/stun/server/server.ts";
import { listenOnWildcard } from "../../lib/stun/server/wildcard.ts";
import type { Parser } from "../framework/command.ts";
import { addService } from "../framework/service.ts";
import { planServer, SERVER_SETTINGS } from "./server_settings.ts";

export function addServer(stun: Parser): void {
  addService<typeof SERVER_SETTINGS, ServerPlan>(stun, {
    name: "server",
    summary: "answer STUN requests",
    description:
      "Serves STUN (RFC 8489 and RFC 3489) over UDP, TCP, TLS and DTLS. With a second address it also " +
      "serves NAT behaviour discovery (RFC 5780). It needs no privileges.",
    examples: [
      "natkit stun server --listen 0.0.0.0 --listen ::",
      "natkit stun server --listen 127.0.0.1 --alternate 127.0.0.2",
      "natkit stun server --listen 127.0.0.1:3480 --realm example.org --user alice:wonderland",
    ],
    settings: SERVER_SETTINGS,
    plan: planServer,
    // What `--check` prints must be accepted as a file, so settings without effect are left out.
    derived: ({ sites, tcp, tlsPort, streams }) => ({
      alternate: sites.flatMap(({ alternate }) => alternate ?? []),
      tlsPort,
      maxConnections: tcp || streams.tls ? streams.maxConnections : undefined,
    }),
    start,
  });
}

async function start(first: ServerPlan): Promise<Service<ServerPlan>> {
  const failure = Promise.withResolvers<Error>();
  const support = {
    listenOnWildcard,
    warn: (message: string) => log.warn`${message}`,
    failed: failure.resolve,
  };
  const server = await StunServer.start(
    first,
    process.platform === "linux" ? support : undefined,
  );
  let plan = first;
  const listening = server.sites.flatMap(endpointsOf).map(formatEndpoint);
  const transports = (): string[] => [
    "UDP",
    ...plan.tcp ? ["TCP"] : [],
    ...plan.tlsPort ? [`TLS (port ${plan.tlsPort})`] : [],
    ...plan.dtls ? ["DTLS"] : [],
  ];
  const hasDiscovery = server.sites.some(({ alternate }) => alternate);
  return {
    kind: "stun",
    name: listening[0].replace(/[[\]]/g, "").replaceAll(":", "_"),
    counterDescriptions: STUN_COUNTERS.descriptions,
    failure: failure.promise,
    summary: () =>
      `STUN on ${listening.join(", ")} over ${transports().join(", ")}${
        hasDiscovery ? ", with NAT behaviour discovery" : ""
      }`,
    details: () => ({
      listen: listening,
      transports: transports(),
      behaviorDiscovery: hasDiscovery,
      authentication: plan.policy.authentication.mechanism,
      openConnections: server.connectionCount,
    }),
    counters: () => server.counters(),
    reload(next) {
      server.reload(next);
      plan = next;
    },
    stop: () => server.close(),
  };
}
