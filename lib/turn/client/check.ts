// An end-to-end check of a server, step by step.
import { NatkitError } from "../../base/errors.ts";
import { type Endpoint, type Family, familyOf, formatEndpoint } from "../../ip/endpoint.ts";
import { describeTarget, StunFailure } from "../../stun/client/failure.ts";
import { isReliable, type Target } from "../../stun/client/transport.ts";
import type { ServerUri } from "../../stun/client/uri.ts";
import { FAMILY_NOT_SUPPORTED } from "../wire.ts";
import { type RelayClient, TurnClient } from "./client.ts";
import type { AllocateOptions } from "./contact.ts";
import { findServers, type TurnDns } from "./discovery.ts";
import { echoFrom, measure, type Measurement, type ProbePlan, relayPath, streamPath } from "./measure.ts";
import { findMsServers, MsTurnClient, type MsTurnOptions } from "./ms_client.ts";
import { TurnRefusal } from "./refusal.ts";

export const STEPS = ["dns", "reachability", "credentials", "allocation", "relay"] as const;
export type Step = typeof STEPS[number];

/** The credentials, which decide the dialect. */
export type Login =
  | Pick<AllocateOptions, "username" | "password"> & { readonly msTurn: false }
  | Pick<MsTurnOptions, "username" | "password" | "pseudoTls"> & { readonly msTurn: true };

export interface CheckOptions extends Omit<AllocateOptions, "username" | "password"> {
  readonly login: Login;
  readonly dns: TurnDns;
  /** The family to reach the server in. */
  readonly serverFamily: Family | undefined;
  /** An echo service. Without one, a second allocation on the same server echoes. */
  readonly peer: Endpoint | undefined;
  readonly probes: ProbePlan;
}

/** Filled in as far as the check got. */
export interface CheckReport {
  ok: boolean;
  failedStep: Step | null;
  /** What each step that passed found. */
  steps: Partial<Record<Step, string>>;
  error?: string;
  remedy?: string;
  /** The STUN error code, if the server refused. */
  errorCode?: number;
  server?: string;
  transport?: string;
  realm?: string;
  software?: string;
  mappedAddress?: string;
  relayedAddress?: string;
  lifetime?: number;
  relay?: Measurement & { readonly peer: string };
}

const LOGIN_ERRORS = [401, 438, 441, 500];
/** There, 500 is what every failure to allocate gets. */
const MS_LOGIN_ERRORS = [401, 431, 432, 434, 435, 436, 438, 441];

export async function checkServer(uri: ServerUri, options: CheckOptions): Promise<CheckReport> {
  const report: CheckReport = { ok: false, failedStep: null, steps: {} };
  const clients: RelayClient[] = [];
  try {
    const { login, dns } = options;
    const asked: ServerUri = options.transport === "tcp" && !uri.secure ? { ...uri, transport: "tcp" } : uri;
    const hosts = await (login.msTurn
      ? findMsServers(asked, login.pseudoTls, dns)
      : findServers(asked, options.serverFamily, dns));
    const usable = hosts.filter(([{ protocol }]) =>
      options.transport !== "tcp" || isReliable(protocol)
    );
    report.steps.dns = [...new Set(usable.flat().map(({ endpoint }) => formatEndpoint(endpoint)))].join(", ");
    const allocate = (family: AllocateOptions["family"]): Promise<RelayClient> =>
      allocateAt(usable, {
        ...options,
        family,
        reached(target, rttMs) {
          report.steps.reachability = `${describeTarget(target)} answers${
            rttMs === undefined ? "" : ` in ${rttMs.toFixed(1)} ms`
          }`;
          [report.server, report.transport] = [formatEndpoint(target.endpoint), target.protocol];
        },
      });
    // Asked for no family, a server with only IPv6 refuses, yet it works.
    const client = await allocate(options.family).catch((error) =>
      options.family === undefined && error instanceof TurnRefusal &&
        error.status === FAMILY_NOT_SUPPORTED.code
        ? allocate(6)
        : Promise.reject(error)
    );
    clients.push(client);
    noteAllocation(report, client);
    await checkRelay(report, client, options, clients);
    report.ok = true;
  } catch (error) {
    if (!(error instanceof NatkitError) || error.code === "invalid-input") throw error;
    noteFailure(report, error, options.login.msTurn ? MS_LOGIN_ERRORS : LOGIN_ERRORS);
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
  return report;
}

function allocateAt(
  hosts: readonly (readonly Target[])[],
  { login, ...options }: CheckOptions,
): Promise<RelayClient> {
  return login.msTurn
    ? MsTurnClient.allocate(hosts, { ...options, ...login })
    : TurnClient.allocate(hosts, { ...options, ...login });
}

function noteAllocation(
  report: CheckReport,
  { realm, software, mapped, relayed, lifetime }: RelayClient,
): void {
  Object.assign(report, {
    realm,
    software,
    lifetime,
    mappedAddress: mapped && formatEndpoint(mapped),
    relayedAddress: formatEndpoint(relayed[0]),
  });
  report.steps.credentials = realm === undefined
    ? "not asked for: this is an open relay"
    : `accepted in realm ${realm}`;
  report.steps.allocation = `relay ${relayed.map(formatEndpoint).join(" and ")} for ${lifetime} s`;
}

async function checkRelay(
  report: CheckReport,
  client: RelayClient,
  options: CheckOptions,
  clients: RelayClient[],
): Promise<void> {
  const { probes } = options;
  const isTcp = client instanceof TurnClient && options.transport === "tcp";
  let { peer } = options;
  if (peer === undefined) {
    const mirror = await allocateAt([[client.target]], {
      ...options,
      family: familyOf(client.relayed[0].address),
    });
    clients.push(mirror);
    await echoFrom(mirror, client.relayed[0], probes, isTcp);
    peer = mirror.relayed[0];
  }
  const socket = isTcp ? await client.permit(peer).then(() => client.connect(peer)) : undefined;
  const result = await measure(
    socket
      ? streamPath(socket, probes)
      : await relayPath(client, peer, probes, options.login.msTurn && client.target.protocol === "tcp"),
    probes,
  );
  socket?.destroy();
  report.relay = { peer: formatEndpoint(peer), ...result };

  const by = options.peer ? formatEndpoint(peer) : "a second relay";
  if (result.rttMs === null) {
    const icmp = result.icmp ? `; the relay got ICMP type ${result.icmp.type} code ${result.icmp.code}` : "";
    const remedy = options.peer
      ? "Check that the peer echoes, and that the server's firewall opens its relay ports."
      : "Check the server's external-ip, and that its firewall opens its relay ports.";
    throw new NatkitError("failed", `none of ${result.sent} probes came back from ${by}${icmp}`, remedy);
  }
  const { min, median, max } = result.rttMs;
  report.steps.relay =
    `${result.received} of ${result.sent} echoed by ${by}, ${result.lossPercent}% loss, round trip ${min}/${median}/${max} ms (min/median/max)`;
}

function noteFailure(report: CheckReport, error: NatkitError, loginErrors: readonly number[]): void {
  const status = error instanceof TurnRefusal ? error.status : undefined;
  const kind = error instanceof StunFailure ? error.kind : undefined;
  // Any other refusal comes after the credentials were checked. Silence may be an alternate server's.
  if (report.steps.reachability && !report.steps.credentials) {
    if (kind === "timeout" || kind === "unreachable" || kind === "certificate") {
      delete report.steps.reachability;
    } else if (kind === "redirect" || (status !== undefined && !loginErrors.includes(status))) {
      report.steps.credentials = "not refused";
    }
  }
  report.failedStep = STEPS.find((step) => report.steps[step] === undefined) ?? "relay";
  Object.assign(report, { error: error.message, remedy: error.remedy, errorCode: status });
}
