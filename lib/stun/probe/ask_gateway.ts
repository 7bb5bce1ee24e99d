// Which ways of opening a port the router offers, and its outside address. No question here makes a mapping.
import type { Ipv4 } from "../../ip/address.ts";
import { findDefaultGateway } from "../../os/default_gateway.ts";
import { sourceAddressFor } from "../../os/source_address.ts";
import { SERVER_PORT } from "../../pcp/wire/constants.ts";
import { encodeRequest, parseResponse } from "../../pcp/wire/message.ts";
import { encodeNatPmpRequest, isNatPmp, parseNatPmpResponse } from "../../pcp/wire/nat_pmp.ts";
import { RESULT } from "../../pcp/wire/results.ts";
import { sleep, SYSTEM_CLOCK } from "../client/clock.ts";
import { dial } from "../client/dial.ts";
import { isInternal } from "./address_kinds.ts";
import { askExternalAddress, searchUpnp } from "./ask_upnp.ts";
import type { GatewayAnswers } from "./network.ts";
import type { Support } from "./report.ts";

const TRIES = 4;

/** Undefined if there is no such router, or traffic from `local` does not leave by it, as with a VPN. */
export async function askGateway(
  local: Ipv4,
  waitMs: number,
  router?: Ipv4,
): Promise<GatewayAnswers | undefined> {
  const address = router ?? (await findDefaultGateway(4))?.address;
  if (typeof address !== "number" || !isInternal(address)) return undefined;
  if (await sourceAddressFor({ address, port: SERVER_PORT }, local) !== local) return undefined;

  // Many routers ignore a protocol that they lack. One that has answered anything is not waited for long.
  const done = new AbortController();
  const heard = Promise.withResolvers<void>();
  const after = (delayMs: number): Promise<void> => sleep(SYSTEM_CLOCK, delayMs, done.signal);
  void Promise.race([after(waitMs), after(waitMs * 0.4).then(() => heard.promise)]).then(() => done.abort());
  const pace = async (send: () => void, signal: AbortSignal): Promise<void> => {
    const either = AbortSignal.any([signal, done.signal]);
    while (!either.aborted) {
      send();
      await sleep(SYSTEM_CLOCK, waitMs / TRIES, either);
    }
  };
  const ask = async (
    request: Uint8Array,
    judge: (reply: Uint8Array) => Support | undefined,
  ): Promise<Support> => {
    const answered = new AbortController();
    let support: Support = "no-reply";
    const settle = (answer: Support | undefined): void => {
      if (answer === undefined || answered.signal.aborted) return;
      support = answer;
      answered.abort();
      heard.resolve();
    };
    const transport = await dial({
      protocol: "udp",
      endpoint: { address, port: SERVER_PORT },
      serverName: "",
    }, {
      frame: (reply) => settle(judge(reply)),
      failed: () => settle("no"),
    }, {}).catch(() => undefined);
    if (transport) await pace(() => transport.send(request), answered.signal);
    transport?.close();
    return support;
  };

  let externalAddress: Ipv4 | undefined;
  const [pcp, natPmp, upnp] = await Promise.all([
    ask(encodeRequest({ opcode: "ANNOUNCE", lifetime: 0, clientAddress: local, options: [] }), judgePcp),
    ask(encodeNatPmpRequest({ opcode: "ADDRESS" }), (reply) => {
      if (!isNatPmp(reply)) return "no";
      const parsed = parseNatPmpResponse(reply);
      if (parsed.kind !== "response") return parsed.kind === "drop" ? undefined : "no";
      const { response } = parsed;
      if (response.opcode === "ADDRESS" && response.result === RESULT.SUCCESS) {
        externalAddress = response.externalAddress;
      }
      return response.result === RESULT.NOT_AUTHORIZED ? "no" : "yes";
    }),
    searchUpnp(local, address, pace),
  ]);
  done.abort();
  if (!externalAddress && upnp) externalAddress = await askExternalAddress(upnp, waitMs);
  // A router that is offline says 0.0.0.0.
  return {
    address,
    pcp,
    natPmp,
    upnp: upnp ? "yes" : "no-reply",
    externalAddress: externalAddress || undefined,
  };
}

function judgePcp(reply: Uint8Array): Support | undefined {
  if (isNatPmp(reply)) return "no";
  const parsed = parseResponse(reply);
  if (parsed.kind === "drop") return undefined;
  return parsed.kind === "response" && parsed.response.result !== RESULT.NOT_AUTHORIZED ? "yes" : "no";
}
