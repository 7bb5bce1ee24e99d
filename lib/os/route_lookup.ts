// Asks the kernel where a packet would go, as "ip route get" does. Nothing is sent.
import type { Address } from "../ip/endpoint.ts";
import { SystemError } from "./libc.ts";
import { attribute, NLM_F_ACK, uint32, withNetlink } from "./netlink.ts";
import { type KernelRoute, parseRoute } from "./network_state.ts";
import { addressBytes, addressFamily, Rta } from "./rtnetlink.ts";

const GET_ROUTE = 26;

/** A packet that is being forwarded. */
export interface Arrival {
  readonly source: Address;
  readonly device: number;
}

/** The route, or the kernel's reason for having none. */
export function lookUpRoute(destination: Address, arrival?: Arrival): KernelRoute | SystemError {
  const bytes = addressBytes(destination);
  const bits = bytes.length * 8;
  const parts = [
    Uint8Array.of(addressFamily(destination), bits, arrival ? bits : 0, 0),
    uint32(0, 0),
    attribute(Rta.destination, bytes),
    ...arrival
      ? [
        attribute(Rta.from, addressBytes(arrival.source)),
        attribute(Rta.inputDevice, uint32(arrival.device)),
      ]
      : [],
  ];
  return withNetlink((netlink) => {
    try {
      return netlink.query({ type: GET_ROUTE, flags: NLM_F_ACK, parts }, parseRoute)[0];
    } catch (error) {
      if (error instanceof SystemError) return error;
      throw error;
    }
  });
}
