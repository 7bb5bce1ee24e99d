import { type Address, type Endpoint, isLoopback, isUnicast } from "../ip/endpoint.ts";

/** Whether to send where `informant` says. A distant one must not reach this host's own services through us. */
export function isSafeReferral({ address, port }: Endpoint, informant: Address): boolean {
  const isIpv4InDisguise = typeof address === "bigint" && address >> 32n === 0xffffn;
  return port !== 0 && isUnicast(address) && !isIpv4InDisguise &&
    (isLoopback(informant) || !isLoopback(address));
}
