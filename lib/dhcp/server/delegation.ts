// Answers DHCPv6 clients: prefix delegation and options. Section numbers are RFC 8415's.
import { sameBytes } from "../../base/bytes.ts";
import { contains, formatPrefix, type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { type DhcpOption, Fault } from "../options.ts";
import { option, readOption, readOptions } from "../wire/codec.ts";
import { type V6Message, V6Type } from "../wire/v6_message.ts";
import * as v6 from "../wire/v6_options.ts";
import { Count, type Drop } from "./counters.ts";
import { isSame } from "./lease.ts";
import { type Claim, type LeaseTable, OFFER_MS } from "./lease_table.ts";
import { type DhcpPolicy, type Origin, renewalTimes } from "./policy.ts";

const MOST_ASSOCIATIONS = 8;

/** Section 16: whether each message that is answered must name a server, or must not. */
const NAMES_SERVER: ReadonlyMap<number, boolean | undefined> = new Map([
  [V6Type.solicit, false],
  [V6Type.request, true],
  [V6Type.renew, true],
  [V6Type.rebind, false],
  [V6Type.release, true],
  [V6Type.decline, true],
  [V6Type.informationRequest, undefined],
]);

/** An IA_PD, with the prefixes that the client has or would like. */
interface Association {
  readonly iaid: number;
  readonly prefixes: readonly Ipv6Prefix[];
}

export interface DelegationContext {
  readonly duid: Uint8Array;
  readonly policy: DhcpPolicy;
  readonly prefixes: LeaseTable<Ipv6Prefix>;
  readonly counts: Float64Array;
}

const status = (code: keyof typeof v6.StatusCode, message: string): DhcpOption =>
  option(v6.STATUS, { code: v6.StatusCode[code], message });

const iaPrefix = (prefix: Ipv6Prefix, seconds: number): DhcpOption =>
  option(v6.IA_PREFIX, { prefix, preferredLifetime: seconds, validLifetime: seconds });

export function answerDhcpv6(
  context: DelegationContext,
  { type, transactionId, options }: V6Message,
  origin: Origin,
  isUnicast: boolean,
  now: number,
): V6Message | Drop {
  const { duid, policy, counts } = context;
  if (!NAMES_SERVER.has(type)) return Count.dropUnsupported;
  const client = readOption(options, v6.CLIENT_ID);
  const server = readOption(options, v6.SERVER_ID);
  const asked = readOption(options, v6.OPTION_REQUEST) ?? [];
  const rapid = readOption(options, v6.RAPID_COMMIT);
  const addresses = readOptions(options, v6.IA_NA);
  const temporaries = readOptions(options, v6.IA_TA);
  const associations = readAssociations(options);
  if (
    client instanceof Fault || server instanceof Fault || asked instanceof Fault || rapid instanceof Fault ||
    addresses instanceof Fault || temporaries instanceof Fault || associations instanceof Fault
  ) return Count.dropMalformed;
  const count = addresses.length + temporaries.length + associations.length;
  const isValid = type === V6Type.informationRequest
    ? count === 0
    : client !== undefined && NAMES_SERVER.get(type) === (server !== undefined);
  if (!isValid) return Count.dropMalformed;
  if (server && !sameBytes(server, duid)) return Count.dropOtherServer;
  if (count > MOST_ASSOCIATIONS) return Count.dropTooManyAssociations;

  const isRapid = type === V6Type.solicit && rapid === true && policy.rapidCommit;
  const isOffer = type === V6Type.solicit && !isRapid;
  const answer = (...contents: DhcpOption[]): V6Message => ({
    type: isOffer ? V6Type.advertise : V6Type.reply,
    transactionId,
    options: [...client ? [option(v6.CLIENT_ID, client)] : [], option(v6.SERVER_ID, duid), ...contents],
  });
  // Sections 16 and 18.4: this server never sends the Server Unicast option.
  if (isUnicast) {
    if (!NAMES_SERVER.get(type)) return Count.dropUnicast;
    counts[Count.refusedUnicast]++;
    return answer(status("useMulticast", "use multicast"));
  }

  const exchange = new Exchange(context, client?.toHex() ?? "", origin, now);
  const refuseAddresses = (reason: DhcpOption): DhcpOption[] => [
    ...addresses.map(({ iaid }) => option(v6.IA_NA, { iaid, t1: 0, t2: 0, options: [reason] })),
    ...temporaries.map((ia) => option(v6.IA_TA, { ...ia, options: [reason] })),
  ];
  if (type === V6Type.release || type === V6Type.decline) {
    const unknown = type === V6Type.release ? associations.flatMap((ia) => exchange.release(ia)) : [];
    return answer(status("success", "done"), ...refuseAddresses(status("noBinding", "no lease")), ...unknown);
  }
  const isExtension = type === V6Type.renew || type === V6Type.rebind;
  // Section 18.3.5: every server hears a Rebind, and the lease may be another's.
  const ours = associations.filter((ia) => type !== V6Type.rebind || exchange.concernsUs(ia));
  if (type === V6Type.rebind && ours.length === 0) return Count.dropUnknownLease;
  return answer(
    ...isRapid ? [option(v6.RAPID_COMMIT, true)] : [],
    ...isOffer && policy.preference > 0 ? [option(v6.PREFERENCE, policy.preference)] : [],
    ...type === V6Type.rebind ? [] : refuseAddresses(status("noAddrsAvail", "only prefixes are leased")),
    ...ours.map((ia) => isExtension ? exchange.extend(ia) : exchange.assign(ia, isOffer)),
    // RFC 7598 section 3: only what the client asked for.
    ...exchange.options().filter(({ code }) =>
      asked.includes(code) &&
      (code !== v6.INFORMATION_REFRESH_TIME.code || type === V6Type.informationRequest)
    ),
  );
}

function readAssociations(options: readonly DhcpOption[]): Association[] | Fault {
  const all = readOptions(options, v6.IA_PD);
  if (all instanceof Fault) return all;
  const associations: Association[] = [];
  for (const { iaid, options: inner } of all) {
    const prefixes = readOptions(inner, v6.IA_PREFIX);
    if (prefixes instanceof Fault) return prefixes;
    associations.push({ iaid, prefixes: prefixes.map(({ prefix }) => prefix) });
  }
  return associations;
}

/** The IA_PDs of one message. */
class Exchange {
  readonly #context: DelegationContext;
  readonly #duid: string;
  readonly #origin: Origin;
  readonly #now: number;
  readonly #given: Ipv6Prefix[] = [];

  constructor(context: DelegationContext, duid: string, origin: Origin, now: number) {
    this.#context = context;
    this.#duid = duid;
    this.#origin = origin;
    this.#now = now;
  }

  /** Sections 18.3.1 and 18.3.2. */
  assign(ia: Association, isOffer: boolean): DhcpOption {
    const { prefixes } = this.#context;
    const claim = this.#claim(ia);
    const prefix = prefixes.choose(claim);
    if (prefix && isOffer) prefixes.offer(claim, prefix, this.#now + OFFER_MS);
    if (prefix && (isOffer || this.#bind(claim, prefix))) return this.#give(ia, prefix);
    return refusal(ia, status("noPrefixAvail", "no prefix is free"));
  }

  /** Sections 18.3.4 and 18.3.5. A prefix that the client should stop using is sent with no lifetime. */
  extend(ia: Association): DhcpOption {
    const { prefixes, counts } = this.#context;
    const claim = this.#claim(ia);
    const held = prefixes.bound.get(claim.client)?.holding;
    if (held === undefined) {
      counts[Count.refusedNoBinding]++;
      return refusal(ia, status("noBinding", "no lease"));
    }
    const prefix = prefixes.choose(claim);
    const withdrawn = ia.prefixes.filter((other) =>
      other.address !== 0n && !(prefix && isSame(other, prefix))
    )
      .map((other) => iaPrefix(other, 0));
    if (prefix && this.#bind(claim, prefix)) return this.#give(ia, prefix, withdrawn);
    return refusal(ia, ...withdrawn, status("noPrefixAvail", "no prefix is free"));
  }

  concernsUs(ia: Association): boolean {
    const { prefixes, policy } = this.#context;
    return prefixes.bound.has(this.#client(ia)) ||
      ia.prefixes.some((prefix) => policy.prefixPools.some((pool) => pool.indexOf(prefix) >= 0));
  }

  /** Section 18.3.7: only an IA without a lease is answered. */
  release(ia: Association): DhcpOption[] {
    const { prefixes } = this.#context;
    if (!prefixes.bound.has(this.#client(ia))) return [refusal(ia, status("noBinding", "no lease"))];
    for (const prefix of ia.prefixes) prefixes.release(this.#client(ia), prefix);
    return [];
  }

  /** The options for a client with the prefixes given so far. */
  options(): readonly DhcpOption[] {
    const { options, optionsByPrefix } = this.#context.policy;
    const own = this.#given.map((prefix) => optionsByPrefix.get(formatPrefix(prefix))).find(Boolean);
    return own ? options.map((common) => own.find(({ code }) => code === common.code) ?? common) : options;
  }

  #client({ iaid }: Association): string {
    return `${this.#duid}/${iaid.toString(16)}`;
  }

  #claim(ia: Association): Claim<Ipv6Prefix> {
    const { link, relayLink, site } = this.#origin;
    const hint = ia.prefixes.find(({ length }) => length > 0)?.length;
    // RFC 8168 section 3.2: the length asked for, else the nearest shorter one, else the nearest longer.
    const distance = (length: number): number =>
      hint === undefined ? 0 : length <= hint ? hint - length : length;
    const pools = this.#context.policy.prefixPools.filter(({ spec }) =>
      typeof spec.link === "object"
        ? relayLink !== undefined && contains(spec.link, ipv6Prefix(relayLink, 128))
        : (spec.link ?? link) === link
    ).sort((a, b) => distance(a.spec.length) - distance(b.spec.length));
    return {
      client: this.#client(ia),
      site,
      pools,
      wanted: ia.prefixes.find(({ address }) => address !== 0n),
    };
  }

  #bind(claim: Claim<Ipv6Prefix>, holding: Ipv6Prefix): boolean {
    const { link, address, relayLink } = this.#origin;
    const expires = this.#now + this.#context.policy.leaseSeconds * 1000;
    return this.#context.prefixes.bind(claim, {
      holding,
      expires,
      ...relayLink === undefined && { link, peer: address },
    });
  }

  #give({ iaid }: Association, prefix: Ipv6Prefix, others: readonly DhcpOption[] = []): DhcpOption {
    const { leaseSeconds } = this.#context.policy;
    this.#given.push(prefix);
    return option(v6.IA_PD, {
      iaid,
      ...renewalTimes(leaseSeconds),
      options: [iaPrefix(prefix, leaseSeconds), ...others],
    });
  }
}

function refusal({ iaid }: Association, ...options: DhcpOption[]): DhcpOption {
  return option(v6.IA_PD, { iaid, t1: 0, t2: 0, options });
}
