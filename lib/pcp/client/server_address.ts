import { invalidInput, NatkitError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { type Family, isLinkLocalIpv6, isUnicast, parseEndpoint } from "../../ip/endpoint.ts";
import { findDefaultGateway } from "../../os/default_gateway.ts";
import { SERVER_PORT } from "../wire/constants.ts";
import type { ServerAddress } from "./sockets.ts";

/** `ADDRESS[:PORT]`, where a link-local address names its interface: `fe80::1%eth0`. */
export function parseServer(text: string): ServerAddress {
  const zone = /%([^\]\s]+)/.exec(text)?.[1];
  const { address, port } = parseEndpoint(zone ? text.replace(`%${zone}`, "") : text, SERVER_PORT);
  if (!isUnicast(address)) {
    throw invalidInput(`${quote(text)} is not one host's address`, "Give the gateway's own address.");
  }
  if (isLinkLocalIpv6(address) !== (zone !== undefined)) {
    throw invalidInput(
      `${quote(text)} ${zone ? "is not link-local, and takes no" : "is link-local, and needs its"} interface`,
      "Write it as 192.168.1.1, 2001:db8::1 or fe80::1%eth0.",
    );
  }
  return { address, port, zone };
}

/** The default router (RFC 6887 section 8.1). Without a family, that of IPv4 if there is one. */
export async function defaultServer(family?: Family): Promise<ServerAddress> {
  for (const candidate of family ? [family] : [4, 6] as const) {
    const gateway = await findDefaultGateway(candidate);
    if (gateway) return { ...gateway, port: SERVER_PORT };
  }
  throw new NatkitError(
    "not-found",
    `this host has no default ${family ? `IPv${family} ` : ""}gateway to ask`,
    "Connect to a network, or give the server's address.",
  );
}
