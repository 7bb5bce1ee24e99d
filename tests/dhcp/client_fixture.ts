// The client on a virtual clock, with scripted servers.
import { Client } from "../../lib/dhcp/client/client.ts";
import { describeClient } from "../../lib/dhcp/client/report.ts";
import { CONTAINER_CODES, encodeContainer } from "../../lib/dhcp/s46_container.ts";
import { option, readOption } from "../../lib/dhcp/wire/codec.ts";
import { encodeV4Message, parseV4Message } from "../../lib/dhcp/wire/v4_message.ts";
import * as v4 from "../../lib/dhcp/wire/v4_options.ts";
import { encodeV6Message, parseV6Message } from "../../lib/dhcp/wire/v6_message.ts";
import * as v6 from "../../lib/dhcp/wire/v6_options.ts";
import { parseIpv6 } from "../../lib/ip/address.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { parseRuleSpec } from "../../lib/map/rule_text.ts";

export const PD = "2001:db8:12:3400::/56";
export const RULE = "2001:db8::/40,192.0.2.0/24,16";
export const container = ({ type, rules, br = [], dmr }) => ({
  code: CONTAINER_CODES[type],
  body: encodeContainer({
    type,
    rules: rules.map(parseRuleSpec),
    brs: br.map(parseIpv6),
    dmr: dmr && parseIpv6Prefix(dmr),
  }),
});
export const MAP_T = container({ type: "map-t", rules: [RULE], dmr: "2001:db8:ffff::/64" });
export const MAP_E = container({ type: "map-e", rules: [RULE], br: ["2001:db8:ffff::1"] });
export const status = (code) => option(v6.STATUS, { code, message: "" });
export const duidOf = (number) => Uint8Array.of(0, 3, number);

/** `prefixes` has the preferred and valid lifetimes of each. */
export const iaPd = (prefixes = { [PD]: [3000, 4000] }, { t1 = 1000, t2 = 2000, more = [] } = {}) =>
  option(v6.IA_PD, {
    iaid: 7,
    t1,
    t2,
    options: Object.entries(prefixes).map(([prefix, [preferredLifetime, validLifetime]]) =>
      option(v6.IA_PREFIX, { prefix: parseIpv6Prefix(prefix), preferredLifetime, validLifetime })
    ).concat(more),
  });

export const answerTo = ({ type, transactionId, options }, more, server = 1) => ({
  type: type === 1 ? 2 : 7,
  transactionId,
  options: [options.find(({ code }) => code === 1), option(v6.SERVER_ID, duidOf(server)), ...more],
});

/** Answers every DHCPv6 question with these options. */
export const serving = (...options) => (message) => message.v4 ? [] : [answerTo(message, options)];

export function answerV4({ v4: query }, type, terms = {}) {
  const { address = 0xc0000212, server = 1, seconds = 8000, beside = [], more = [] } = terms;
  const ports = "ports" in terms ? terms.ports : { offset: 0, psidLength: 6, psid: 13 };
  const options = [
    option(v4.MESSAGE_TYPE, type),
    option(v4.SERVER_IDENTIFIER, server),
    option(v4.LEASE_TIME, seconds),
    ...ports ? [option(v4.PORT_PARAMS, ports)] : [],
    ...more,
  ];
  const message = option(v6.DHCPV4_MESSAGE, encodeV4Message({ ...query, op: 2, yiaddr: address, options }));
  return {
    type: 21,
    transactionId: 0,
    options: [message, option(v6.S46_BR, parseIpv6("2001:db8:ffff::1")), ...beside],
  };
}

export class Bench {
  now = 0;
  /** Each message, with its time in seconds as `at`, and any DHCPv4 message in it as `v4` and `v4Type`. */
  sent = [];
  warnings = [];
  counts = {};

  /** `server` gives the answers to a message. With a `random` of 0.5 there is no jitter. */
  constructor(server, { wishes = {}, asksForPrefix = true, random = () => 0.5 } = {}) {
    this.server = server;
    this.context = {
      duid: duidOf(0),
      iaid: 7,
      random,
      tally: (name) => this.counts[name] = (this.counts[name] ?? 0) + 1,
      warn: (text) => this.warnings.push(text),
    };
    this.client = new Client(this.context, { legacy: false, ...wishes }, asksForPrefix, 0);
  }

  runTo(seconds, stepMs = 100) {
    for (; this.now <= seconds * 1000; this.now += stepMs) this.deliver(this.client.poll(this.now));
    return this;
  }

  deliver(outgoing) {
    for (const { bytes, to } of outgoing) {
      const message = { ...parseV6Message(bytes), at: this.now / 1000, to };
      if (message.type === 20) {
        message.v4 = parseV4Message(readOption(message.options, v6.DHCPV4_MESSAGE));
        message.v4Type = readOption(message.v4.options, v4.MESSAGE_TYPE);
      }
      this.sent.push(message);
      for (const answer of this.server?.(message) ?? []) {
        this.context.tally(
          this.client.receive(answer instanceof Uint8Array ? answer : encodeV6Message(answer), this.now),
        );
      }
    }
  }

  ofType(type) {
    return this.sent.filter((message) => message.type === type);
  }

  timesOf(type) {
    return this.ofType(type).map(({ at }) => Math.round(at));
  }

  get report() {
    return describeClient(this.context, this.client, this.client.outcome(this.now), this.now);
  }
}
