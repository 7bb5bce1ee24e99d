// `dhcp client`: waits for an answer, prints it, and with --keep goes on.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { NatkitError } from "../../lib/base/errors.ts";
import type { Outcome } from "../../lib/dhcp/client/client.ts";
import { ClientDriver, type ClientSettings, TICK_MS } from "../../lib/dhcp/client/driver.ts";
import { type ClientReport, describeClient } from "../../lib/dhcp/client/report.ts";
import { monotonicNow } from "../../lib/os/clock.ts";
import { checkInterfaces } from "../../lib/os/interfaces.ts";
import { libc } from "../../lib/os/libc.ts";
import { log } from "../../lib/service/log.ts";
import { configureLogging } from "../framework/logging.ts";
import { printJson, printLine } from "../framework/output.ts";
import { stopWaitingForReaders } from "../framework/service_output.ts";
import { explainReport } from "./client_report.ts";

export interface ClientJob extends ClientSettings {
  readonly keep: boolean;
  readonly release: boolean;
  /** In seconds. */
  readonly timeout: number;
  readonly json: boolean;
  readonly debug: boolean;
}

export async function runClient(job: ClientJob): Promise<void> {
  configureLogging(job.debug);
  if (job.keep) stopWaitingForReaders();
  libc("dhcp client");
  checkInterfaces([job.link]);
  const driver = new ClientDriver(job);
  let isStopping = false;
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, () => isStopping = true);
  if (job.keep) process.on("SIGHUP", () => driver.client.refresh(monotonicNow()));
  const print = printerFor(job, driver);
  try {
    let outcome = driver.step();
    const deadline = monotonicNow() + job.timeout * 1000;
    let logged = "";
    while ("reason" in outcome && outcome.pending && !isStopping && monotonicNow() < deadline) {
      if (job.keep && outcome.reason !== logged) log.info`waiting: ${logged = outcome.reason}`;
      await sleep(TICK_MS / 2);
      outcome = driver.step();
    }
    if (job.keep && isStopping) return;
    if (!driver.client.answer) throw noAnswer(job, outcome);
    const report = print(outcome);
    if (!job.keep) return checkReport(job, driver, report);
    for (; !isStopping; await sleep(TICK_MS)) print(driver.step());
  } finally {
    if (job.keep || job.release) await driver.release();
    driver.close();
  }
}

/** Prints what differs from the last report in more than its countdowns. A renewal is only logged. */
function printerFor({ link, json }: ClientJob, driver: ClientDriver): (outcome: Outcome) => ClientReport {
  let [printed, states] = ["", ""];
  return (outcome) => {
    const { client, context } = driver;
    const report = describeClient(context, client, outcome, monotonicNow());
    const next = Object.entries({ prefix: client.delegation, "IPv4 lease": client.ipv4 })
      .flatMap(([name, machine]) => machine ? [`${name} ${machine.state}`] : []).join(", ");
    if (printed !== "" && next !== states) log.info`${next}`;
    states = next;
    const substance = JSON.stringify(report, (key, value) => key.endsWith("Seconds") ? undefined : value);
    if (substance === printed) return report;
    if (json) printJson({ interface: link, ...report });
    else printLine(`${printed === "" ? "" : "\n"}${explainReport(link, report)}`);
    printed = substance;
    return report;
  };
}

function noAnswer({ link }: ClientJob, outcome: Outcome): NatkitError {
  return new NatkitError(
    "not-found",
    `no answer on ${link}${"reason" in outcome ? `: ${outcome.reason}` : ""}`,
    "Check the link, and that the firewall lets UDP port 546 in; or raise --timeout.",
  );
}

/** A prefix, a softwire or a lease is an answer. So are containers alone, if no prefix was asked for. */
function checkReport({ link }: ClientJob, { client }: ClientDriver, report: ClientReport): void {
  const { prefixes, softwire, ipv4Lease, containers, dhcp4o6Servers, reason } = report;
  if (prefixes.length > 0 || softwire || ipv4Lease) return;
  if (!client.delegation && (containers.length > 0 || dhcp4o6Servers)) return;
  throw new NatkitError(
    "not-found",
    `nothing to use on ${link}: ${reason}`,
    "Check the server's configuration.",
  );
}
