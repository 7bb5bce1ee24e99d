// Takes an IPv6 address on a link. The kernel tests it for duplicates (RFC 4862 section 5.4), and afterwards
// answers for it as a proxy, which defends it too.
import { messageOf, NatkitError } from "../../base/errors.ts";
import { formatIpv6, type Ipv6 } from "../../ip/address.ts";
import type { Netlink } from "../../os/netlink.ts";
import { AddressFlag, type Link, readAddresses } from "../../os/network_state.ts";
import { addSilenceRule, deleteRule } from "../../os/policy_routing.ts";
import { addTrialAddress, deleteAddress } from "../../os/rtnetlink.ts";
import { log } from "../../service/log.ts";
import type { Tally } from "./counters.ts";

const TRIAL_SECONDS = 60;
/** RFC 7217 section 6 requires a limit on the addresses that are tried. */
const ATTEMPTS = 3;
const PAUSE_MS = 10_000;

export interface Wanted {
  /** Undefined for an address that is routed to this host. */
  readonly link: Link | undefined;
  /** The address to try first for 0, second for 1, and so on. */
  propose(attempt: number): Ipv6;
}

export class Claim {
  address: Ipv6;
  state: "new" | "testing" | "held" = "new";
  /** Whether it has run out of addresses to try, and now only tries again from time to time. */
  isRefused = false;
  readonly #netlink: Netlink;
  readonly #wanted: Wanted;
  readonly #tally: Tally;
  /**
   * From the end of the test until we notice, the address is the host's, which would answer the connections of an
   * earlier claim with resets. So it may not send from it.
   */
  #silenced: Ipv6 | undefined;
  #failures = 0;
  #resumeAt = 0;

  constructor(netlink: Netlink, wanted: Wanted, tally: Tally) {
    this.#netlink = netlink;
    this.#wanted = wanted;
    this.#tally = tally;
    this.address = wanted.propose(0);
  }

  advance(now: number): void {
    const { link } = this.#wanted;
    // A step after the address went, for the packets that were already on their way up.
    if (this.state !== "testing") this.#endSilence();
    if (!link?.hasNeighbours) this.state = "held";
    else if (this.state === "testing") this.#inspect(link, now);
    else if (this.state !== "held" && now >= this.#resumeAt) {
      this.#beginTrial(link);
    }
  }

  close(): void {
    this.#endTrial();
    this.#endSilence();
  }

  #endSilence(): void {
    if (this.#silenced === undefined) return;
    this.#netlink.requestEach([addSilenceRule(this.#silenced)], deleteRule);
    this.#silenced = undefined;
  }

  /** Takes the address off the link, if it is still on trial there. */
  #endTrial(): void {
    const { link } = this.#wanted;
    if (link && this.state === "testing") {
      this.#netlink.requestEach([link], ({ index }) => deleteAddress(index, this.address, 128));
    }
  }

  #beginTrial({ index, name }: Link): void {
    this.#silenced = this.address;
    // A killed run may have left its trial. A kernel without routing rules merely risks the resets.
    this.#netlink.requestEach(
      [addSilenceRule(this.address), deleteAddress(index, this.address, 128)],
      (request) => request,
    );
    try {
      this.#netlink.request(addTrialAddress(index, this.address, TRIAL_SECONDS));
    } catch (cause) {
      const message = `cannot test ${formatIpv6(this.address)} on ${name}: ${messageOf(cause)}`;
      throw new NatkitError("failed", message, `See "ip -6 address show ${name}".`, { cause });
    }
    this.state = "testing";
  }

  #inspect(link: Link, now: number): void {
    const trial = readAddresses(this.#netlink).find(({ device, address }) =>
      device === link.index && address === this.address
    );
    const isDuplicate = trial === undefined || (trial.flags & AddressFlag.duplicate) !== 0;
    if (!isDuplicate && trial.flags & AddressFlag.tentative) return;
    this.#endTrial();
    this.state = isDuplicate ? "new" : "held";
    if (!isDuplicate) return;
    this.#tally("duplicateAddresses");
    const refused = this.address;
    if (!this.isRefused) log.warn`a neighbour on ${link.name} has ${formatIpv6(refused)}`;
    this.address = this.#wanted.propose(++this.#failures % ATTEMPTS);
    this.isRefused = this.#failures >= ATTEMPTS || this.address === refused;
    if (this.isRefused) this.#resumeAt = now + PAUSE_MS;
  }
}
