// Asks the kernel where a packet would go, as "ip route get" does. Nothing is sent.
import { Buffer } from "node:buffer";
import type { Address } from "../ip/endpoint.ts";
import { checked, libc, O_CLOEXEC, SystemError } from "./libc.ts";
import { attribute, uint32 } from "./netlink.ts";
import { type KernelRoute, parseRoute } from "./network_state.ts";
import { addressBytes, addressFamily } from "./rtnetlink.ts";

const [AF_NETLINK, SOCK_RAW] = [16, 3];
const [NLMSG_ERROR, GET_ROUTE, NLM_F_REQUEST, MESSAGE_HEADER] = [2, 26, 1, 16];
const Rta = { destination: 1, source: 2, inputDevice: 3 } as const;

/** A packet that is being forwarded. */
export interface Arrival {
  readonly source: Address;
  readonly device: number;
}

/** The route, or the kernel's reason for having none. */
export function lookUpRoute(destination: Address, arrival?: Arrival): KernelRoute | SystemError {
  const bytes = addressBytes(destination);
  const bits = bytes.length * 8;
  const body = Buffer.concat([
    Uint8Array.of(addressFamily(destination), bits, arrival ? bits : 0, 0),
    uint32(0, 0),
    attribute(Rta.destination, bytes),
    ...arrival
      ? [
        attribute(Rta.source, addressBytes(arrival.source)),
        attribute(Rta.inputDevice, uint32(arrival.device)),
      ]
      : [],
  ]);
  const request = Buffer.concat([
    uint32(MESSAGE_HEADER + body.length, NLM_F_REQUEST << 16 | GET_ROUTE, 0, 0),
    body,
  ]);
  const socket = checked(libc().socket(AF_NETLINK, SOCK_RAW | O_CLOEXEC, 0));
  try {
    const reply = Buffer.alloc(8192);
    checked(libc().send(socket, request, request.length, 0));
    checked(libc().recv(socket, reply, reply.length, 0));
    const type = reply.readUint16LE(4);
    if (type === NLMSG_ERROR) return new SystemError(-reply.readInt32LE(MESSAGE_HEADER));
    return parseRoute({ body: reply.subarray(MESSAGE_HEADER, reply.readUint32LE(0)) });
  } finally {
    libc().close(socket);
  }
}
