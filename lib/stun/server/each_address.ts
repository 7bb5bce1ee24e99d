// Stands in for a wildcard socket, which would not tell where a request came to: a socket for each of the host's
// addresses, as they come and go.
import { type Endpoint, familyOf, formatAddress } from "../../ip/endpoint.ts";
import { freePort } from "../../os/dgram.ts";
import { interfaceAddresses } from "../../os/host_addresses.ts";
import type { Count } from "./counters.ts";

const MOST_SOCKETS = 1024;
const RESCAN_MS = 2000;

/** Opens one address's socket. `zone` is the interface of a link-local one. */
export type OpenSocket = (local: Endpoint, zone: string | undefined) => Promise<AddressSocket>;

export interface AddressSocket {
  /** Whether to keep it though its address has gone, as it does while a link is down. */
  isInUse?(): boolean;
  close(): void;
}

/** Rejects if the port is taken. `close` closes every socket. */
export async function listenOnEachAddress(
  wildcard: Endpoint,
  open: OpenSocket,
  count: Count,
): Promise<{ port: number; close(): void }> {
  const port = await freePort(wildcard);
  const sockets = new Map<string, AddressSocket>();
  const skipped = (): undefined => void count("addressesSkipped");
  let timer: ReturnType<typeof setTimeout> | undefined;
  let isClosed = false;

  const rescan = async (): Promise<void> => {
    const present = new Map(
      interfaceAddresses().filter(({ address }) => familyOf(address) === familyOf(wildcard.address))
        .map((found) => [`${formatAddress(found.address)}%${found.zone}`, found]),
    );
    for (const [key, socket] of sockets) {
      if (!present.has(key) && !socket.isInUse?.() && sockets.delete(key)) socket.close();
    }
    for (const [key, { address, zone }] of present) {
      if (sockets.has(key)) continue;
      const socket = sockets.size < MOST_SOCKETS
        ? await open({ address, port }, zone).catch(skipped)
        : skipped();
      if (isClosed) return socket?.close();
      if (socket) sockets.set(key, socket);
    }
  };
  const again = (): void => {
    if (!isClosed) timer = setTimeout(() => rescan().catch(skipped).then(again), RESCAN_MS);
  };
  await rescan();
  again();
  return {
    port,
    close() {
      isClosed = true;
      clearTimeout(timer);
      for (const socket of sockets.values()) socket.close();
      sockets.clear();
    },
  };
}
