import { networkInterfaces } from "node:os";
import { type Address, socketEndpoint } from "../ip/endpoint.ts";

/** The addresses of the interfaces that are up. `zone` is the interface of an IPv6 link-local one. */
export function interfaceAddresses(): { address: Address; zone: string | undefined }[] {
  return Object.entries(networkInterfaces()).flatMap(([name, addresses = []]) =>
    addresses.map(({ address }) => ({
      address: socketEndpoint(address, 0).address,
      zone: /^fe80:/i.test(address) ? name : undefined,
    }))
  );
}
