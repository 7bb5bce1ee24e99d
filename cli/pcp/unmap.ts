import { messageOf, NatkitError } from "../../lib/base/errors.ts";
import { formatAddress, tryParseAddress } from "../../lib/ip/endpoint.ts";
import { PcpClient, type UnmapOutcome } from "../../lib/pcp/client/client.ts";
import { failureOf } from "../../lib/pcp/client/failure.ts";
import { type MappingSpec, newNonce } from "../../lib/pcp/client/mapping.ts";
import { nameOf, storedPortSet } from "../../lib/pcp/client/remembered.ts";
import { chooseSource } from "../../lib/pcp/client/sockets.ts";
import { isSameMapping, type MappingName, MappingStore } from "../../lib/pcp/client/store.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { log } from "../../lib/service/log.ts";
import { printJson, printLine } from "../framework/output.ts";
import type { Resolved } from "../framework/settings.ts";
import { parsePort, type UNMAP_SETTINGS } from "./client_settings.ts";
import { chooseServer } from "./connect.ts";
import { readCredentials } from "./credentials.ts";
import { absentReport, formatPorts, resultOf } from "./report.ts";

export async function runUnmap(
  settings: Resolved<typeof UNMAP_SETTINGS>,
  operands: readonly string[],
): Promise<void> {
  const { values } = settings;
  const { protocol, port } = parsePort(operands, true);
  const server = await chooseServer(settings, values.natPmp);
  const wish = { protocol, internalPort: port, thirdParty: values.thirdParty, lifetime: 0 };
  const usual = values.source ?? await chooseSource(server);
  // The mapping may be of another of this host's addresses, such as an older temporary IPv6 one.
  const stored = await MappingStore.use((store) =>
    store.find(nameOf(wish, server, usual)) ??
      store.mappings.find((mapping) =>
        values.source === undefined &&
        isSameMapping(mapping, { ...nameOf(wish, server, usual), source: mapping.source })
      )
  );
  const source = tryParseAddress(stored?.source ?? "") ?? usual;
  const dialect = values.natPmp || stored?.dialect === "nat-pmp" ? "nat-pmp" : undefined;
  const client = await PcpClient.open({
    server,
    source,
    dialect,
    credentials: await readCredentials(settings),
  });
  // Without a stored nonce it still works by NAT-PMP, and where the mapping is gone already.
  const nonce = stored ? Uint8Array.fromHex(stored.nonce) : newNonce();
  const spec = { ...wish, nonce, portSet: stored && storedPortSet(stored) };
  const outcome = await deleteMapping(client, spec, values.timeout * 1000);
  await client.close();
  printDeletion(nameOf(wish, server, source), outcome, values.json ? {} : undefined);
  if (outcome.kind === "deleted") return;
  const failure = failureOf(outcome, server);
  // From INITIATION on, the results are about the user and not the mapping.
  if (stored || outcome.kind === "no-answer" || outcome.result >= RESULT.INITIATION) throw failure;
  throw new NatkitError(
    "not-found",
    `no mapping of port ${port} from ${formatAddress(source)} is stored, and ${failure.message}`,
    'See "natkit pcp list". Only the user who made a mapping has the nonce that deletes it.',
  );
}

/** Deletes at the server and then, if that worked, the nonce. */
export async function deleteMapping(
  client: PcpClient,
  spec: MappingSpec,
  timeoutMs: number,
): Promise<UnmapOutcome> {
  const outcome = await client.unmap(spec, timeoutMs);
  if (outcome.kind === "deleted") {
    await MappingStore.use((store) => store.remove(nameOf(spec, client.server, client.source)))
      .catch((error) => log.warn`${messageOf(error)}`);
  }
  return outcome;
}

/** Prints JSON if there are `jsonKeys` to start it with. */
export function printDeletion(name: MappingName, outcome: UnmapOutcome, jsonKeys: object | undefined): void {
  const report = absentReport(name);
  if (jsonKeys) {
    printJson({ ...jsonKeys, result: outcome.kind === "deleted" ? "SUCCESS" : resultOf(outcome), ...report });
  } else if (outcome.kind === "deleted") {
    printLine(`${report.protocol} ${formatPorts(report.internalAddress, name.port, 1)} is no longer mapped`);
  }
}
