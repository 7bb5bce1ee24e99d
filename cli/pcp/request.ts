// Asks for a mapping, stores and prints what comes of it and, with --keep, stays until a signal.
import process from "node:process";
import { messageOf } from "../../lib/base/errors.ts";
import { formatAddress } from "../../lib/ip/endpoint.ts";
import { hasLostReader } from "../../lib/os/pipe.ts";
import { type NoAnswer, PcpClient } from "../../lib/pcp/client/client.ts";
import { failureOf } from "../../lib/pcp/client/failure.ts";
import type { Grant, MappingEvent, MappingSpec } from "../../lib/pcp/client/mapping.ts";
import {
  type Claim,
  claim,
  dropClaim,
  nameOf,
  type Wish,
  withGrant,
} from "../../lib/pcp/client/remembered.ts";
import { formatServer } from "../../lib/pcp/client/sockets.ts";
import { MappingStore, type StoredMapping } from "../../lib/pcp/client/store.ts";
import { ALL_PROTOCOLS } from "../../lib/pcp/wire/constants.ts";
import { log } from "../../lib/service/log.ts";
import { isInternal } from "../../lib/stun/probe/address_kinds.ts";
import { diversions, printJson, printLine, STDOUT } from "../framework/output.ts";
import { stopWaitingForReaders } from "../framework/service_output.ts";
import type { Resolved } from "../framework/settings.ts";
import { refuseIf } from "../stun/common_settings.ts";
import type { PEER_SETTINGS } from "./client_settings.ts";
import { chooseServer } from "./connect.ts";
import { readCredentials } from "./credentials.ts";
import { absentReport, formatMapping, grantedReport, resultOf } from "./report.ts";
import { deleteMapping, printDeletion } from "./unmap.ts";

type Settings = Resolved<typeof PEER_SETTINGS>;

export async function requestMapping(settings: Settings, natPmp: boolean, wish: Wish): Promise<void> {
  const server = await chooseServer(settings, natPmp);
  const client = await PcpClient.open({
    server,
    source: settings.values.source,
    dialect: natPmp ? "nat-pmp" : undefined,
    credentials: await readCredentials(settings),
    hearAnnouncements: settings.values.keep,
    onStateLoss: () =>
      log.warn`${formatServer(server)} has lost its mappings or changed its address; asking again`,
  });
  try {
    refuseIf(
      settings.origin("thirdParty"),
      wish.thirdParty === client.source,
      "that is this host",
      "Leave it out.",
    );
    const run = new Run(client, await claim(wish, nameOf(wish, server, client.source)), settings.values);
    await (settings.values.keep ? run.keep() : run.ask());
  } finally {
    await client.close();
  }
}

class Run {
  readonly #client: PcpClient;
  readonly #claim: Claim;
  readonly #values: Settings["values"];
  #latest: StoredMapping;
  /** Events are handled in order, each after the last is stored. */
  #handled: Promise<void> = Promise.resolve();
  readonly #stop = Promise.withResolvers<void>();
  #isStopping = false;

  constructor(client: PcpClient, claimed: Claim, values: Settings["values"]) {
    this.#client = client;
    this.#claim = claimed;
    this.#values = values;
    this.#latest = claimed.stored;
  }

  async ask(): Promise<void> {
    const { keep, timeout } = this.#values;
    const outcome = await this.#client.map(this.#claim.spec, timeout * 1000, (event) => {
      if (keep) this.#queue(event).catch(this.#stop.reject);
    });
    if (outcome.kind === "granted") return await this.#queue(outcome);
    if (this.#isStopping) return;
    if (outcome.kind === "refused") await dropClaim(this.#claim);
    this.#printFailure(outcome);
    throw failureOf(outcome, this.#client.server);
  }

  async keep(): Promise<void> {
    stopWaitingForReaders();
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
      process.on(signal, () => {
        // A second signal gives up on a server that is gone, but not at once: one Ctrl-C arrives twice where a
        // parent passes it on, as npm's launcher and `timeout` do.
        if (this.#isStopping) setTimeout(() => this.#client.close(), 1000);
        this.#stop.resolve();
      });
    }
    try {
      await Promise.all([this.ask(), this.#stop.promise.then(() => this.#release())]);
    } catch (error) {
      // Such as a closed pipe: the mapping must not outlive us for that.
      if (!this.#isStopping && this.#latest !== this.#claim.stored) await this.#release();
      throw error;
    }
  }

  async #release(): Promise<void> {
    this.#isStopping = true;
    const { spec, stored } = this.#claim;
    this.#client.forget(spec);
    await this.#handled;
    // RFC 6887 section 12.1: PEER cannot shorten a mapping's life.
    if (spec.remote) return;
    const outcome = await deleteMapping(this.#client, spec, this.#values.timeout * 1000);
    printDeletion(stored, outcome, this.#values.json ? { event: "stopped" } : undefined);
    if (outcome.kind !== "deleted") throw failureOf(outcome, this.#client.server);
  }

  #queue(event: MappingEvent): Promise<void> {
    const handling = this.#handled.then(() => this.#handle(event));
    this.#handled = handling.catch(() => {});
    return handling;
  }

  async #handle(event: MappingEvent): Promise<void> {
    if (event.kind === "deleted") return;
    // Output that waits for nobody raises no error, and a closed pipe is to end the command all the same.
    if (diversions.has(STDOUT) && hasLostReader(STDOUT)) this.#stop.resolve();
    this.#latest = event.kind === "granted"
      ? withGrant(this.#claim, event.grant)
      : { ...this.#latest, portCount: 0 };
    // The nonce is stored already, so a full disk need not end the mapping.
    await MappingStore.use((store) => store.save(this.#latest)).catch((error) =>
      log.warn`${messageOf(error)}`
    );
    if (event.kind === "granted") {
      const report = grantedReport(this.#latest, event.grant.lifetime);
      this.#printJson(event.changed ? "mapped" : "renewed", { result: "SUCCESS", ...report });
      if (event.changed && !this.#values.json) printLine(formatMapping(report));
      if (event.changed) warnOfShortfall(this.#claim.spec, event.grant);
      return;
    }
    const outcome = event.kind === "refused" ? event : { kind: "no-answer" } as const;
    const { message, remedy } = failureOf(outcome, this.#client.server);
    this.#printFailure(outcome);
    log.warn`the mapping is not renewed, and will be asked for again: ${message}. ${remedy}`;
  }

  #printFailure(outcome: Extract<MappingEvent, { kind: "refused" }> | NoAnswer): void {
    const lifetime = outcome.kind === "refused" ? outcome.lifetime : 0;
    this.#printJson("failed", { result: resultOf(outcome), ...absentReport(this.#claim.stored), lifetime });
  }

  #printJson(event: string, report: object): void {
    if (this.#values.json) printJson(this.#values.keep ? { event, ...report } : report);
  }
}

function warnOfShortfall({ protocol, portSet, externalPort }: MappingSpec, grant: Grant): void {
  const { external, internalPort, portCount } = grant;
  if (portSet && portCount < portSet.size && portSet.size !== 0xffff) {
    log.warn`the server gave ${portCount} of the ${portSet.size} ports`;
  }
  if (portSet && protocol === ALL_PROTOCOLS && portCount === 1) {
    log.warn`the server named no port set, and may have mapped every port; "natkit pcp unmap" undoes that`;
  }
  if (portSet?.parity && (external.port - internalPort) % 2 !== 0) log.warn`the server did not keep parity`;
  if (externalPort && externalPort !== external.port) {
    log.warn`the external port is ${external.port}, not ${externalPort}`;
  }
  if (isInternal(external.address)) {
    log.warn`${
      formatAddress(external.address)
    } is not a public address, so the internet cannot reach this mapping unless the next NAT forwards the port too`;
  }
}
