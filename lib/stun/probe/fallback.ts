// What is left to say when no server tells us our address over UDP.
import { formatAddress, formatEndpoint, sameEndpoint } from "../../ip/endpoint.ts";
import type { Target } from "../client/transport.ts";
import type { Trial } from "./network.ts";
import { emptyReport, type FamilyReport } from "./report.ts";
import type { Roster } from "./roster.ts";
import type { Session } from "./session.ts";

/** Tries each server over TCP, or over TLS if its URI says so, while UDP is still being waited for. */
export class Fallback {
  readonly #session: Session;
  readonly #timeoutMs: number;
  readonly #trials: Promise<readonly [Target, stream: Trial, connectedUdp: Trial | undefined] | undefined>[] =
    [];

  constructor(session: Session, timeoutMs: number) {
    this.#session = session;
    this.#timeoutMs = timeoutMs;
  }

  /** `isNeeded` is asked once UDP has had time to answer. */
  schedule(target: Target, isNeeded: () => boolean): void {
    const { network, signal } = this.#session;
    const waitMs = this.#timeoutMs;
    const attempt = async () => {
      if (target.protocol !== "udp") {
        return [target, await network.tryBinding(target, waitMs, signal), undefined] as const;
      }
      await this.#session.sleep(waitMs / 4);
      if (signal.aborted || !isNeeded()) return undefined;
      // A connected socket hears ICMP errors, which tell a closed port from a silent path.
      const udp = network.tryBinding(target, waitMs * 0.75, signal);
      return [
        target,
        await network.tryBinding({ ...target, protocol: "tcp" }, waitMs, signal),
        await udp,
      ] as const;
    };
    this.#trials.push(attempt());
  }

  async report(roster: Roster): Promise<FamilyReport> {
    const trials = (await Promise.all(this.#trials)).filter((trial) => trial !== undefined);
    for (const [target, trial] of trials) {
      roster.settle(
        target,
        trial.outcome === "answered"
          ? { status: "answered", mappedAddress: formatEndpoint(trial.mapped), detail: null }
          : { status: "error", mappedAddress: null, detail: trial.detail },
      );
    }
    const servers = roster.outcomes;
    if (roster.targets.length === 0) {
      return {
        ...emptyReport(servers.some(({ status }) => status === "no-route") ? "no-route" : "no-server"),
        servers,
      };
    }

    const stream = trials.map(([, trial]) => trial).find((trial) => trial.outcome === "answered");
    const overUdp = trials.flatMap(([, , trial]) => trial ?? []);
    const triedUdp = roster.targets.some(({ protocol }) => protocol === "udp");
    const heardUdp = roster.hasHeardUdp || overUdp.some(({ outcome }) => outcome === "answered");
    const isClosed = !stream && overUdp.length > 0 && overUdp.every(({ outcome }) => outcome === "refused");
    const isBlocked = triedUdp && !heardUdp && !isClosed;
    const notes = [
      ...servers.flatMap(({ status, detail }) => status === "error" ? [`${detail}.`] : []),
      ...isClosed
        ? ["The port is closed: no STUN server runs there, or a firewall rejects the traffic."]
        : [],
      ...isBlocked && !stream
        ? ["TCP gave no answer either, so the servers may be down or this host offline."]
        : [],
      ...!triedUdp && stream
        ? ["Mapping and filtering are tested over UDP, and no server was given for it."]
        : [],
    ];
    return {
      ...emptyReport(stream && !triedUdp ? "answered" : "no-reply"),
      ...stream && {
        tcpMappedAddress: formatEndpoint(stream.mapped),
        publicAddresses: [formatAddress(stream.mapped.address)],
        nat: !sameEndpoint(stream.mapped, stream.local),
      },
      ...stream && !triedUdp &&
        { mappedAddress: formatEndpoint(stream.mapped), localAddress: formatEndpoint(stream.local) },
      classicType: isBlocked ? "udp-blocked" : "unknown",
      udp: triedUdp ? heardUdp : null,
      tcp: trials.length > 0 ? stream !== undefined : null,
      servers,
      notes,
    };
  }
}
