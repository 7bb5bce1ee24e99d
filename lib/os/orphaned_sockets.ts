// The sockets that a thread leaves open when it dies. The kernel's list of what its epoll instance watches is
// exact, since closing a descriptor takes it off: none on the list can have been closed and given to another thread.
import { readFileSync } from "node:fs";
import type { Endpoint } from "../ip/endpoint.ts";
import { libc } from "./libc.ts";
import { localEndpointOf } from "./socket_calls.ts";

export interface OrphanedSocket {
  readonly descriptor: number;
  readonly local: Endpoint;
}

/** Closes the epoll instance of a thread that has ended, and returns the sockets among what it watched. */
export function takeOrphanedSockets(epoll: number): OrphanedSocket[] {
  const watched = readFileSync(`/proc/self/fdinfo/${epoll}`, "latin1").matchAll(/^tfd:\s*(\d+)/gm);
  libc().close(epoll);
  return [...watched].flatMap(([, number]) => {
    const local = localEndpointOf(Number(number));
    return local ? { descriptor: Number(number), local } : [];
  });
}

export function closeOrphan({ descriptor }: OrphanedSocket): void {
  libc().close(descriptor);
}
