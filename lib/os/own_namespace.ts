import { readlinkSync } from "node:fs";

/** Names the network namespace that this process started in, among those that exist. Only Linux has one. */
export const NETWORK_NAMESPACE: string | undefined = readNamespace();

function readNamespace(): string | undefined {
  try {
    return readlinkSync("/proc/self/ns/net");
  } catch {
    return undefined;
  }
}
