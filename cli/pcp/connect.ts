import { familyOf } from "../../lib/ip/endpoint.ts";
import { defaultServer } from "../../lib/pcp/client/server_address.ts";
import { formatServer, type ServerAddress } from "../../lib/pcp/client/sockets.ts";
import { configureLogging } from "../framework/logging.ts";
import type { Resolved } from "../framework/settings.ts";
import { refuseIf } from "../stun/common_settings.ts";
import type { SERVER_SETTINGS } from "./client_settings.ts";

/** The server that the flags mean. Logging starts here, for the store's and the client's warnings. */
export async function chooseServer(
  { values, origin }: Resolved<typeof SERVER_SETTINGS>,
  natPmp: boolean,
): Promise<ServerAddress> {
  configureLogging(false);
  const { ipv6, source } = values;
  refuseIf(origin("user"), natPmp, "NAT-PMP has no authentication", "Leave out --nat-pmp.");
  const server = values.server ??
    await defaultServer(ipv6 ? 6 : source !== undefined ? familyOf(source) : natPmp ? 4 : undefined);
  const family = familyOf(server.address);
  const fault = `the server ${formatServer(server)} is IPv${family}`;
  refuseIf(origin("ipv6"), family === 4, fault, "Leave out -6.");
  refuseIf(
    origin("source"),
    source !== undefined && familyOf(source) !== family,
    fault,
    `Give an IPv${family} address of this host.`,
  );
  refuseIf("--nat-pmp", natPmp && family === 6, fault, "Leave it out: NAT-PMP is for IPv4 only.");
  return server;
}
