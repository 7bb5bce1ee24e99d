import { randomInt } from "node:crypto";
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { type Family, formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";
import { sourceAddressFor } from "../../os/source_address.ts";
import { BINDING_ATTRIBUTES, readBinding } from "../client/binding.ts";
import { StunClient } from "../client/client.ts";
import { SYSTEM_CLOCK } from "../client/clock.ts";
import { systemDns } from "../client/dns.ts";
import { StunFailure } from "../client/failure.ts";
import { BINDING } from "../wire/header.ts";
import { askGateway } from "./ask_gateway.ts";
import { lookUpstream } from "./look_upstream.ts";
import type { Network } from "./network.ts";
import { whyUnusable } from "./session.ts";

/**
 * RFC 5780 section 4.1 asks for random ports, and some systems would hand them out in order. These lie
 * above the ones of traceroute, which firewalls and packet analysers treat specially.
 */
const [LOWEST_PORT, HIGHEST_PORT] = [33600, 60999];
const PORT_TRIES = 32;

/** `ca` replaces the system's trusted certificates. */
export function systemNetwork(timeoutMs: number, ca?: string): Network {
  return {
    clock: SYSTEM_CLOCK,
    dns: systemDns(timeoutMs),
    sourceAddressFor,
    lookUpstream,
    askGateway,
    async openUdp(family, receive) {
      const socket = await bindRandomPort(family);
      socket.on("message", (bytes, { address, port }) => receive(bytes, socketEndpoint(address, port)));
      return {
        port: socket.address().port,
        send: (bytes, { address, port }) => sendUdp(socket, bytes, formatAddress(address), port, () => {}),
        close: () => void socket.close(),
      };
    },
    async tryBinding(target, timeoutMs, signal) {
      try {
        const client = await StunClient.connect(target, {
          timeoutMs,
          signal,
          ca,
          understood: BINDING_ATTRIBUTES,
        });
        const { message } = await client.request(BINDING).finally(() => client.close());
        const binding = readBinding(message);
        if (binding) return { outcome: "answered", mapped: binding.mapped, local: client.local };
        throw new StunFailure("rejected", target, `answered ${whyUnusable(message)}`);
      } catch (error) {
        if (!(error instanceof StunFailure)) throw error;
        return {
          outcome: systemCode(error.cause) === "ECONNREFUSED" ? "refused" : "failed",
          detail: error.message,
        };
      }
    },
  };
}

async function bindRandomPort(family: Family): ReturnType<typeof bindUdp> {
  for (let tries = 1;; tries++) {
    try {
      return await bindUdp({
        address: family === 4 ? 0 : 0n,
        port: randomInt(LOWEST_PORT, HIGHEST_PORT + 1),
      });
    } catch (cause) {
      // Windows reserves ranges of ports, and refuses them with EACCES.
      if (tries < PORT_TRIES && ["EADDRINUSE", "EACCES"].includes(systemCode(cause) ?? "")) continue;
      const remedy = "Check the limit on open files, and that this program may use the network.";
      throw new NatkitError("failed", `cannot open a UDP socket: ${messageOf(cause)}`, remedy, { cause });
    }
  }
}
