import { type Ipv4, ipv6ToWords } from "../ip/address.ts";
import { wordMask } from "../ip/prefix.ts";
import { copyPrefix, readBits, writeBits } from "./bits.ts";
import { NO_PSID, psidOfPort } from "./port_set.ts";
import { endUserLength, type MapRule, subscriberIpv4Length } from "./rule.ts";
import { formatRule } from "./rule_text.ts";

/** Where the IPv4 address starts in a CE's address: RFC 7597 section 6, and the drafts before it. */
const IPV4_START = { standard: 80, legacy: 72 };

/** One rule's arithmetic (RFC 7597 sections 5.2, 5.3 and 6), on addresses as words. It allocates nothing. */
export class RuleMapper {
  readonly rule: MapRule;
  /** Where a CE's address holds the bits that tell the hosts of its IPv4 prefix apart. */
  readonly hostBitsStart: number;
  readonly #rulePrefix: Int32Array;
  readonly #endUserPrefix = new Int32Array(4);
  readonly #ipv4Length: number;
  readonly #psidStart: number;
  readonly #embeddedPsidLength: number;
  #text: string | undefined;

  constructor(rule: MapRule) {
    this.rule = rule;
    this.#rulePrefix = ipv6ToWords(rule.ipv6Prefix.address);
    this.#ipv4Length = subscriberIpv4Length(rule);
    this.hostBitsStart = (rule.legacy ? IPV4_START.legacy : IPV4_START.standard) + this.#ipv4Length;
    this.#psidStart = rule.ipv6Prefix.length + rule.suffixLength;
    this.#embeddedPsidLength = rule.eaLength - rule.suffixLength;
  }

  /** The rule as text. */
  get text(): string {
    return this.#text ??= formatRule(this.rule);
  }

  /** The IPv4 address, or the start of the IPv4 prefix, of the subscriber who has this IPv6 address. */
  ipv4Of(address: Int32Array): Ipv4 {
    const { ipv4Prefix, ipv6Prefix, suffixLength } = this.rule;
    const suffix = readBits(address, ipv6Prefix.length, suffixLength);
    return (ipv4Prefix.address | (suffix << (32 - this.#ipv4Length))) >>> 0;
  }

  psidOf(address: Int32Array): number {
    return this.rule.psid ?? readBits(address, this.#psidStart, this.#embeddedPsidLength);
  }

  /** The PSID that owns a port under this rule, or NO_PSID. */
  ownerOfPort(port: number): number {
    const psid = psidOfPort(this.rule, port);
    return this.rule.psid === undefined || this.rule.psid === psid ? psid : NO_PSID;
  }

  /** The first address of the subscriber's IPv4 prefix: the address itself unless the rule gives prefixes. */
  firstIpv4(address: Ipv4): Ipv4 {
    return (address & wordMask(this.#ipv4Length)) >>> 0;
  }

  /** Writes the address of the CE that has an IPv4 address and a PSID, as a BR derives it. */
  writeCeAddress(ipv4: Ipv4, psid: number, into: Int32Array): void {
    const { ipv6Prefix, suffixLength } = this.rule;
    const prefix = this.#endUserPrefix;
    prefix.set(this.#rulePrefix);
    writeBits(prefix, ipv6Prefix.length, suffixLength, ipv4 >>> (32 - this.#ipv4Length));
    writeBits(prefix, this.#psidStart, this.#embeddedPsidLength, psid);
    this.writeInterfaceId(this.firstIpv4(ipv4), psid, into);
    copyPrefix(prefix, endUserLength(this.rule), into);
  }

  /** MAP-T has no inner header to name a host of an IPv4 prefix, so the interface identifier does. */
  writeHostBits(ipv4: Ipv4, into: Int32Array): void {
    writeBits(into, this.hostBitsStart, 32 - this.#ipv4Length, ipv4);
  }

  hostBitsOf(address: Int32Array): number {
    return readBits(address, this.hostBitsStart, 32 - this.#ipv4Length);
  }

  /** Writes the interface identifier under a zero prefix. A prefix longer than 64 then overwrites its start. */
  writeInterfaceId(ipv4: Ipv4, psid: number, into: Int32Array): void {
    const start = this.rule.legacy ? IPV4_START.legacy : IPV4_START.standard;
    into[0] =
      into[1] =
      into[2] =
      into[3] =
        0;
    writeBits(into, start, 32, ipv4);
    writeBits(into, start + 32, 16, psid);
  }
}
