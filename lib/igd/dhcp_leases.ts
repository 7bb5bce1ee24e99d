// Follows the lease file of a dnsmasq on this host, to learn whose addresses have ended (RFC 6970 section 5.10).
import { invalidInput } from "../base/errors.ts";
import { type Ipv4, tryParseIpv4 } from "../ip/address.ts";

/** Some 40,000 leases. */
export const MOST_LEASE_MEBIBYTES = 4;

export class DhcpLeases {
  #holders = new Map<Ipv4, string>();
  /** The holders that the last reading was the first to lack. */
  #missing = new Map<Ipv4, string>();

  /**
   * Takes the file's text, and returns the addresses that have lost their holders. dnsmasq empties the file before
   * it writes it anew, so a lease must be missing twice. Throws, and changes nothing, if it is another kind of file.
   */
  follow(text: string): Set<Ipv4> {
    const holders = parseHolders(text);
    const [ended, missing] = [new Set<Ipv4>(), new Map<Ipv4, string>()];
    for (const [address, holder] of [...this.#missing, ...this.#holders]) {
      if (!holders.has(address) && !this.#missing.has(address)) missing.set(address, holder);
      else if (holders.get(address) !== holder) ended.add(address);
    }
    [this.#holders, this.#missing] = [holders, missing];
    return ended;
  }
}

/** A line has the expiry, hardware address, address, name and client identifier. dnsmasq drops it when it expires. */
function parseHolders(text: string): Map<Ipv4, string> {
  const holders = new Map<Ipv4, string>();
  // A last line without its end is still being written.
  for (const [index, line] of text.split("\n").slice(0, -1).entries()) {
    const [expiry, hardware, leased = "", , identifier] = line.trim().split(/\s+/);
    const address = tryParseIpv4(leased);
    if (address !== undefined && /^\d+$/.test(expiry) && identifier !== undefined) {
      holders.set(address, identifier === "*" ? hardware : identifier);
    } else if (!/^(|duid|vendorclass|agent-info)$/.test(expiry) && !leased.includes(":")) {
      throw invalidInput(`line ${index + 1} is not a lease of dnsmasq's`, "Name its dhcp-leasefile.");
    }
  }
  return holders;
}
