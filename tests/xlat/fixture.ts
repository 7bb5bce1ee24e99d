import assert from "node:assert/strict";
import { createSiitTranslator } from "../../mod.ts";
import { comparable, icmp, ipv4, ipv6 } from "../support/packets.ts";

export const OPTIONS = {
  prefix: "2001:db8:64::/96",
  eam: ["192.0.2.0/24=2001:db8:6::/120"],
  ipv4Addr: "203.0.113.1",
  ipv6Addr: "2001:db8:ffff::1",
};

/** From the IPv4 host to the IPv6 host, as each family sees it, and the same the other way. */
export const IN4 = { from: "198.51.100.2", to: "192.0.2.16" };
export const IN6 = { from: "2001:db8:64::c633:6402", to: "2001:db8:6::10" };
export const OUT4 = { from: IN4.to, to: IN4.from };
export const OUT6 = { from: IN6.to, to: IN6.from };

export const translate = (packet, options = {}) =>
  createSiitTranslator({ ...OPTIONS, ...options }).translate(packet);

export function assertGives(input, expected, options = {}) {
  const { packets, counter } = translate(input, options);
  assert.deepEqual(packets.map(comparable), expected.map(comparable), `counted as ${counter}`);
}

export function assertSilentDrop(input, counter, options = {}) {
  assert.deepEqual(translate(input, options), { action: "dropped", counter, packets: [] });
}

/** The packet is dropped, and its sender gets this error from the translator, quoting it. */
export function assertRefused(input, sender, counter, [type, code, parameter = 0], options = {}) {
  const error = sender.includes(":")
    ? ipv6({ from: OPTIONS.ipv6Addr, to: sender }, icmp(type, code, parameter, input.slice(0, 1232)))
    : ipv4({ from: OPTIONS.ipv4Addr, to: sender }, icmp(type, code, parameter, input.slice(0, 548)));
  assert.equal(translate(input, options).counter, counter);
  assertGives(input, [error], options);
}
