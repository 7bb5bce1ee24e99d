import process from "node:process";
import { invalidInput, locate } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { type Family, familyOf } from "../../lib/ip/endpoint.ts";
import type { ServerUri } from "../../lib/stun/client/uri.ts";
import type { LifetimeProgress } from "../../lib/stun/probe/lifetime.ts";
import type { Network } from "../../lib/stun/probe/network.ts";
import { probe, type ProbePlan } from "../../lib/stun/probe/probe.ts";
import {
  checkServerCount,
  DEFAULT_LONGEST_LIFETIME_SECONDS,
  DEFAULT_PROBE_TIMEOUT_SECONDS,
  DEFAULT_SERVERS,
  parseProbeServer,
  parseServerList,
  readServerFile,
} from "../../lib/stun/probe/servers.ts";
import { systemNetwork } from "../../lib/stun/probe/system_network.ts";
import { watch } from "../../lib/stun/probe/watch.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { printJson, printLine, writeErr } from "../framework/output.ts";
import { defaulted, optional, toggle } from "../framework/settings.ts";
import { path } from "../framework/value_types.ts";
import { CLIENT_SETTINGS, familyIn, refuseIf, seconds, trustIn } from "./common_settings.ts";
import { formatChanges, formatReport } from "./probe_report.ts";

const SERVERS_VARIABLE = "NATKIT_STUN_SERVERS";

const SETTINGS = {
  servers: optional(path(), `read servers from a file, one a line; or set ${SERVERS_VARIABLE}`),
  timeout: defaulted(seconds(0.05, 60), DEFAULT_PROBE_TIMEOUT_SECONDS, "how long to wait for a server"),
  lifetime: toggle("also measure how long an idle mapping lasts, which takes that long"),
  maxLifetime: defaulted(
    seconds(1, 86_400),
    DEFAULT_LONGEST_LIFETIME_SECONDS,
    "when --lifetime stops waiting",
  ),
  watch: toggle("keep running, and report each change"),
  interval: defaulted(seconds(0.1, 86_400), 5, "the time between two checks of --watch"),
  ...CLIENT_SETTINGS,
};

export function addProbe(stun: Parser): void {
  addCommand(stun, {
    name: "probe",
    summary: "explain what stands between you and the internet",
    description:
      "Finds your public address and how your NAT or firewall behaves, over IPv4 and IPv6, and says what " +
      `that means for calls and games. Without a SERVER it asks ${DEFAULT_SERVERS.join(", ")}.`,
    operands: { "[SERVER...]": "host, host:port, [v6]:port, or a stun: or stuns: URI" },
    examples: [
      "natkit stun probe",
      "natkit stun probe -4 --json stun.hot-chilli.net stun.cloudflare.com",
      "natkit stun probe --lifetime",
      "natkit stun probe --watch --interval 30",
    ],
    settings: SETTINGS,
    async run(settings, operands) {
      const { values, origin } = settings;
      refuseIf(
        origin("maxLifetime"),
        !values.lifetime,
        "it has no effect without --lifetime",
        "Add --lifetime.",
      );
      refuseIf(origin("interval"), !values.watch, "it has no effect without --watch", "Add --watch.");
      const plan: ProbePlan = {
        servers: chooseServers(operands, values.servers),
        family: familyIn(settings),
        timeoutMs: values.timeout * 1000,
        lifetime: values.lifetime
          ? { longestSeconds: values.maxLifetime, onProgress: showProgress }
          : undefined,
      };
      checkFamily(plan.servers, plan.family);
      const network = systemNetwork(
        plan.timeoutMs,
        await trustIn(settings, plan.servers.some(({ secure }) => secure)),
      );
      if (values.watch) return await keepWatching(network, plan, values.interval * 1000, values.json);

      const report = await probe(network, plan);
      if (values.json) printJson(report);
      else printLine(formatReport(report));
      return report.ipv4.status === "answered" || report.ipv6.status === "answered" ? 0 : 1;
    },
  });
}

function chooseServers(operands: readonly string[], file: string | undefined): readonly ServerUri[] {
  const given = [...operands.map(parseProbeServer), ...file === undefined ? [] : readServerFile(file)];
  if (given.length > 0) return checkServerCount(given);
  const listed = process.env[SERVERS_VARIABLE]?.trim();
  return listed
    ? locate(SERVERS_VARIABLE, () => checkServerCount(parseServerList(listed)))
    : DEFAULT_SERVERS.map(parseProbeServer);
}

function checkFamily(servers: readonly ServerUri[], family: Family | undefined): void {
  if (
    family === undefined ||
    servers.some(({ address }) => address === undefined || familyOf(address) === family)
  ) return;
  throw invalidInput(
    `-${family}: ${quote(servers[0].host)} is not an IPv${family} address`,
    `Name an IPv${family} server, or leave out -${family}.`,
  );
}

function showProgress({ family, survivedSeconds, tryingSeconds }: LifetimeProgress): void {
  const survived = survivedSeconds === 0 ? "" : `open after ${survivedSeconds} s idle, `;
  writeErr(`IPv${family} lifetime: ${survived}waiting for ${tryingSeconds} s\n`);
}

async function keepWatching(
  network: Network,
  plan: ProbePlan,
  intervalMs: number,
  json: boolean,
): Promise<void> {
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, () => stop.abort());
  try {
    for await (const event of watch(network, { ...plan, signal: stop.signal }, intervalMs)) {
      const time = new Date().toISOString();
      if (json) printJson({ time, ...event });
      else printLine(event.changes.length === 0 ? `${formatReport(event)}\n` : formatChanges(time, event));
      if (!json && event.changes.length === 0) writeErr("Watching for changes. Press Ctrl-C to stop.\n");
    }
  } catch (error) {
    if (!stop.signal.aborted) throw error;
  }
}
