import assert from "node:assert/strict";
import { test } from "node:test";
import { icmp, ipv4, ipv6, tcp, udp } from "../support/packets.ts";
import {
  assertGives,
  assertRefused,
  assertSilentDrop,
  IN4,
  IN6,
  OPTIONS,
  OUT4,
  OUT6,
  translate,
} from "./fixture.ts";

test("a non-zero RFC 6052 suffix is ignored", () => {
  const packet = ipv6({ ...OUT6, to: "2001:db8:1c6:3364:2:dead:beef:1" }, tcp());
  assertGives(packet, [ipv4({ ...OUT4, ttl: 63 }, tcp())], { prefix: "2001:db8:100::/40" });
});

test("an address that no rule covers is refused", () => {
  const stranger = "2001:db8:7::1";
  assertRefused(ipv6({ ...OUT6, from: stranger }, udp()), stranger, "dropUnmappedSource", [1, 1]);
  assertRefused(ipv6({ ...OUT6, to: stranger }, udp()), OUT6.from, "dropUnmappedDestination", [1, 1]);
  assertSilentDrop(ipv6(OUT6, icmp(1, 4, 0, ipv6({ ...IN6, to: stranger }, udp()))), "dropUnmappedQuote");
});

test("the well-known prefix carries only global addresses, unless told otherwise", () => {
  const wkp = { prefix: "64:ff9b::/96" };
  const toPrivate = ipv6({ ...OUT6, to: "64:ff9b::a00:1" }, udp());
  assertRefused(toPrivate, OUT6.from, "dropNonGlobalAddress", [1, 1], wkp);
  assertRefused(ipv4({ ...IN4, from: "10.0.0.1" }, udp()), "10.0.0.1", "dropNonGlobalAddress", [3, 13], wkp);
  assertGives(toPrivate, [ipv4({ ...OUT4, to: "10.0.0.1", ttl: 63 }, udp())], { ...wkp, strictWkp: false });
  // The explicitly mapped 192.0.2.16 is not global either, but is not under the prefix.
  assertGives(ipv4({ ...IN4, from: "8.8.8.8" }, udp()), [
    ipv6({ ...IN6, from: "64:ff9b::808:808", ttl: 63 }, udp()),
  ], wkp);
});

test("an error from an untranslatable IPv6 router arrives from the ICMP source", () => {
  const error = (from) => ipv6({ ...OUT6, from }, icmp(3, 0, 0, ipv6(IN6, udp())));
  const expected = (from) => [ipv4({ ...OUT4, from, ttl: 63 }, icmp(11, 0, 0, ipv4(IN4, udp())))];
  for (const router of ["2001:db8:7::1", "fe80::1", "2001:db8:64::7f00:1"]) {
    assertGives(error(router), expected(OPTIONS.ipv4Addr));
  }
  assertGives(error("2001:db8:7::1"), expected("203.0.113.8"), {
    icmpSource: ["2001:db8:9::/64", "203.0.113.8"],
  });

  const sourceFor = (router) => translate(error(router), { icmpSource: ["203.0.113.64/26"] }).packets[0][15];
  const chosen = [1, 2, 3, 4, 5, 6].map((hop) => sourceFor(`2001:db8:7:${hop}::1`));
  assert.ok(chosen.every((octet) => octet >= 64 && octet < 128) && new Set(chosen).size > 3, `${chosen}`);
  assert.equal(sourceFor("2001:db8:7:1::1"), chosen[0]);
});

test("an error from a private IPv4 router arrives under the well-known prefix too", () => {
  const error = ipv4({ ...IN4, from: "10.0.0.1" }, icmp(11, 0, 0, ipv4({ ...OUT4, to: "8.8.8.8" }, udp())));
  const expected = (
    from,
  ) => [ipv6({ ...IN6, from, ttl: 63 }, icmp(3, 0, 0, ipv6({ ...OUT6, to: "64:ff9b::808:808" }, udp())))];
  assertGives(error, expected(OPTIONS.ipv6Addr), { prefix: "64:ff9b::/96" });
  assertGives(error, expected("2001:db8:9::9"), { prefix: "64:ff9b::/96", icmpSource: ["2001:db8:9::9"] });
});

const [A, B] = ["2001:db8:6::a", "2001:db8:6::b"];
const [A_UNDER_PREFIX, B_UNDER_PREFIX] = ["2001:db8:64::c000:20a", "2001:db8:64::c000:20b"];

test("two explicitly mapped hosts reach each other by hairpin, in one hop", () => {
  const packet = ipv6({ from: A, to: B_UNDER_PREFIX }, tcp());
  assertGives(packet, [ipv6({ from: A_UNDER_PREFIX, to: B, ttl: 63 }, tcp())]);
  assert.equal(translate(packet).counter, "packetsHairpinned");
});

test("a hairpinned error quotes what its recipient sent", () => {
  const [sent, delivered] = [
    ipv6({ from: A, to: B_UNDER_PREFIX }, udp()),
    ipv6({ from: A_UNDER_PREFIX, to: B }, udp()),
  ];
  for (const [from, seenAs] of [[B, B_UNDER_PREFIX], ["2001:db8:6::1", "2001:db8:6::1"]]) {
    assertGives(ipv6({ from, to: A_UNDER_PREFIX }, icmp(1, 4, 0, delivered)), [
      ipv6({ from: seenAs, to: A, ttl: 63 }, icmp(1, 4, 0, sent)),
    ]);
  }
});

test("a hairpinned packet is held to the IPv6 MTU, not the IPv4 one", () => {
  const big = udp(new Uint8Array(1452));
  const packet = ipv6({ from: A, to: B_UNDER_PREFIX }, big);
  assertGives(packet, [ipv6({ from: A_UNDER_PREFIX, to: B, ttl: 63 }, big)], { ipv4Mtu: 576 });
  assertRefused(packet, A, "dropTooBig", [2, 0, 1400], { ipv6Mtu: 1400 });
});
