// Finding and binding a relayed transport address.
import { systemCode } from "../../base/errors.ts";
import { familyOf } from "../../ip/endpoint.ts";
import { UDP } from "../../ip/protocol.ts";
import type { UdpSocket } from "../../ip/udp.ts";
import { field } from "../../stun/wire/attribute.ts";
import { RESERVATION_TOKEN } from "../wire.ts";
import type { Allocation } from "./allocation.ts";
import { acceptMsPeer, MsPeerReceiver } from "./ms/relaying.ts";
import { isMsAllocation } from "./ms/session.ts";
import { PeerReceiver } from "./relaying.ts";
import type { RelayPort } from "./relay_ports.ts";
import type { State } from "./state.ts";
import { acceptPeer } from "./tcp_relay.ts";

export type PortKind = "any" | "even" | "pair";

/** How many ports that other programs hold are passed over before giving up on an address. */
const MOST_TRIES = 32;

/** Adds a relay on the first of these homes that has a port, and returns whether one had. */
export async function openRelay(
  state: State,
  allocation: Allocation,
  homes: readonly number[],
  kind: PortKind,
): Promise<boolean> {
  const { ports } = state.env;
  // They stay taken until the search ends, so that it does not pick them again.
  const unusable: RelayPort[] = [];
  try {
    for (const home of homes) {
      for (let tries = 0; tries < MOST_TRIES; tries++) {
        const port = ports.take(home, kind);
        if (port === undefined) break;
        const next = kind === "pair" ? { home, port: port.port + 1 } : undefined;
        try {
          if (next) {
            (await state.env.udp.bind({ address: ports.homes[home].local, port: next.port }, {
              datagram() {},
            }, "relay")).close();
          }
          await bind(state, allocation, port);
          if (next) reserve(state, allocation, next);
          return true;
        } catch (error) {
          unusable.push(port, ...next ? [next] : []);
          if (systemCode(error) !== "EADDRINUSE") break;
        }
      }
    }
    return false;
  } finally {
    for (const port of unusable) ports.free(port);
  }
}

/** Adds the relay that a token holds, if it still holds one. */
export async function openReserved(state: State, allocation: Allocation, token: Uint8Array): Promise<void> {
  const port = state.env.ports.redeem(token);
  if (port) await bind(state, allocation, port).catch(() => state.env.ports.free(port));
}

function reserve(state: State, allocation: Allocation, port: RelayPort): void {
  const token = state.env.ports.reserve(port);
  state.holdReservation(token);
  allocation.extraFields = [field(RESERVATION_TOKEN, token)];
}

async function bind(state: State, allocation: Allocation, { home, port }: RelayPort): Promise<void> {
  const { ports, udp, tcp } = state.env;
  const { local: address, external } = ports.homes[home];
  let socket: UdpSocket | undefined;
  const opened = allocation.protocol === UDP
    ? socket = await udp.bind(
      { address, port },
      isMsAllocation(allocation)
        ? new MsPeerReceiver(state, allocation)
        : new PeerReceiver(state, allocation),
      "relay",
    )
    : await tcp?.listen(
      { address, port },
      (stream, peer) =>
        isMsAllocation(allocation)
          ? acceptMsPeer(state, allocation, stream, peer)
          : acceptPeer(state, allocation, stream, peer),
    );
  if (opened === undefined) throw new Error("a TCP relay was asked of a thread without TCP");
  ports.open({ home, port }, allocation.protocol);
  const relay = {
    home,
    port,
    family: familyOf(address),
    external: { address: external, port },
    socket,
    expires: 0,
  };
  allocation.relays = [...allocation.relays, { ...relay, close: () => opened.close() }];
}
