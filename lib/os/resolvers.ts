import { readTextFile } from "../base/files.ts";
import { type Address, tryParseAddress } from "../ip/endpoint.ts";

export interface Resolver {
  readonly address: Address;
  /** The name or index of the link that a link-local address is on. */
  readonly zone?: string;
}

/** The name servers of resolv.conf(5), or none if it cannot be read. */
export function readResolvers(path = "/etc/resolv.conf"): Resolver[] {
  let text: string;
  try {
    text = readTextFile(path);
  } catch {
    return [];
  }
  return [...text.matchAll(/^[ \t]*nameserver[ \t]+([^\s%#;]+)(?:%([^\s#;]+))?/gim)].flatMap(
    ([, host, zone]) => {
      const address = tryParseAddress(host);
      return address === undefined ? [] : [{ address, zone }];
    },
  );
}
