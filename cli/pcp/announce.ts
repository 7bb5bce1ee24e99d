import { formatIpv4 } from "../../lib/ip/address.ts";
import { PcpClient } from "../../lib/pcp/client/client.ts";
import { failureOf } from "../../lib/pcp/client/failure.ts";
import { formatServer } from "../../lib/pcp/client/sockets.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { printJson, printLine } from "../framework/output.ts";
import type { Resolved } from "../framework/settings.ts";
import type { ANNOUNCE_SETTINGS } from "./client_settings.ts";
import { chooseServer } from "./connect.ts";
import { readCredentials } from "./credentials.ts";
import { formatDialect, resultOf } from "./report.ts";

export async function runAnnounce(settings: Resolved<typeof ANNOUNCE_SETTINGS>): Promise<void> {
  const { source, natPmp, timeout, json } = settings.values;
  const server = await chooseServer(settings, natPmp);
  const credentials = await readCredentials(settings);
  const client = await PcpClient.open({
    server,
    source,
    credentials,
    dialect: natPmp ? "nat-pmp" : undefined,
  });
  const info = await client.announce(timeout * 1000);
  await client.close();
  const outcome = info
    ? { kind: "refused", result: info.result, reason: info.reason } as const
    : { kind: "no-answer" } as const;
  const report = {
    result: resultOf(outcome),
    server: formatServer(server),
    via: info?.dialect ?? null,
    epoch: info?.epoch ?? null,
    externalAddress: info?.externalAddress ? formatIpv4(info.externalAddress) : null,
  };
  if (json) printJson(report);
  if (info?.result !== RESULT.SUCCESS) throw failureOf(outcome, server);
  if (json) return;
  printLine(
    `${report.server} speaks ${formatDialect(report.via)}, and has kept its mappings for ${report.epoch} s.` +
      (report.externalAddress ? ` Its external address is ${report.externalAddress}.` : ""),
  );
}
