// Which of its addresses this host sends from. Connecting a UDP socket asks the routing table, and sends nothing.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { NatkitError } from "../base/errors.ts";
import {
  type Address,
  type Endpoint,
  familyOf,
  formatAddress,
  isLoopback,
  socketEndpoint,
} from "../ip/endpoint.ts";
import { interfaceAddresses } from "./host_addresses.ts";
import { libc, SystemError } from "./libc.ts";
import { IS_DENO } from "./runtime.ts";
import { connectSocket, localEndpointOf, openUdpDescriptor } from "./socket_calls.ts";

/** Undefined if there is no route. `seenAs`, the address that the peer saw, helps where the system cannot be asked. */
export async function sourceAddressFor(peer: Endpoint, seenAs?: Address): Promise<Address | undefined> {
  if (!IS_DENO) return await askRuntime(peer);
  // Deno's `node:dgram` only pretends to connect.
  try {
    return askKernel(peer);
  } catch (error) {
    if (error instanceof SystemError) return undefined;
    if (error instanceof NatkitError) return chooseAmongInterfaces(peer.address, seenAs);
    throw error;
  }
}

async function askRuntime({ address, port }: Endpoint): Promise<Address | undefined> {
  const socket = createSocket(`udp${familyOf(address)}`);
  try {
    socket.connect(port, formatAddress(address));
    await once(socket, "connect");
    return socketEndpoint(socket.address().address, 0).address;
  } catch {
    return undefined;
  } finally {
    socket.close();
  }
}

function askKernel(peer: Endpoint): Address | undefined {
  const descriptor = openUdpDescriptor(familyOf(peer.address), []);
  try {
    return connectSocket(descriptor, peer) ? localEndpointOf(descriptor)?.address : undefined;
  } finally {
    libc().close(descriptor);
  }
}

function chooseAmongInterfaces(peer: Address, seenAs: Address | undefined): Address | undefined {
  const own = interfaceAddresses().map(({ address }) => address)
    .filter((address) => !/^(fe80:|169\.254\.)/.test(formatAddress(address)))
    .filter((address) => familyOf(address) === familyOf(peer) && isLoopback(address) === isLoopback(peer));
  return own.find((address) => address === seenAs) ?? own.at(0);
}
