import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv6, parseIpv6 } from "../../lib/ip/address.ts";
import { formatPrefix } from "../../lib/ip/prefix.ts";
import { parseAdvertisement } from "../../lib/xlat/clat/advertisement.ts";
import { Routers } from "../../lib/xlat/clat/routers.ts";
import { Solicitor } from "../../lib/xlat/clat/solicitor.ts";
import { advertisement, mtuOption, pref64, rdnss } from "../lab/clat.ts";
import { pcap } from "../support/captures.ts";
import { mustRun, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { ipv6, raw } from "../support/packets.ts";
import { forAll } from "../support/property.ts";

const parse = (message, arrival = {}) =>
  parseAdvertisement({
    message,
    source: parseIpv6("fe80::1"),
    hopLimit: 255,
    wasFragmented: false,
    ...arrival,
  });
const prefixesOf = (...options) =>
  parse(advertisement(...options)).prefixes.map(({ value }) => formatPrefix(value));
const [A, B] = ["2001:db8:a::/96", "2001:db8:b::/96"];

testNeeding(["tshark"], "tshark reads the same prefixes, lifetimes, servers and MTU", () => {
  using files = scratch();
  const lengths = [96, 64, 56, 48, 40, 32];
  const message = advertisement(
    ...lengths.map((length) => pref64(`2001:db8::/${length}`, length * 8)),
    rdnss(9, "fe80::53", "2001:db8::53"),
    mtuOption(1400),
  );
  const file = files.file(
    "ra.pcap",
    pcap([ipv6({ from: "fe80::1", to: "ff02::1", ttl: 255 }, raw(58, message))]),
  );
  const text = mustRun(["tshark", "-n", "-r", file, "-V"]);
  const all = (pattern) => [...text.matchAll(pattern)].map((match) => match[1]);
  const { prefixes, dnsServers, mtu } = parse(message);
  assert.equal(prefixes.length, 6);
  assert.deepEqual(prefixes.map(({ value }) => `${value.length}`), all(/PLC.*?(\d+) bits/g));
  assert.deepEqual(prefixes.map(({ value }) => formatIpv6(value.address)), all(/^ +Prefix: (\S+)/gm));
  assert.deepEqual(prefixes.map(({ seconds }) => `${seconds / 8}`), all(/Scaled Lifetime: (\d+)/g));
  assert.deepEqual(dnsServers.map(({ value }) => formatIpv6(value)), all(/Recursive DNS Servers: (\S+)/g));
  assert.deepEqual([`${mtu}`], all(/^ +MTU: (\d+)/gm));
});

test("an advertisement that may be forged or is malformed is discarded whole", () => {
  const good = advertisement(pref64(A, 8));
  assert.equal(parse(good).prefixes.length, 1);
  for (const arrival of [{ hopLimit: 254 }, { source: parseIpv6("2001:db8::1") }, { wasFragmented: true }]) {
    assert.equal(parse(good, arrival), undefined);
  }
  for (
    const bad of [
      good.with(1, 1),
      good.slice(0, 15),
      good.slice(0, -1),
      advertisement(pref64(A, 8), [1, 0, 0, 0, 0, 0, 0, 0]),
    ]
  ) {
    assert.equal(parse(bad), undefined);
  }
});

test("a bad option is skipped, and bits beyond the length are ignored", () => {
  const tooLong = [...pref64(B, 8).with(1, 3), ...new Uint8Array(8)];
  const unusable = ["::/96", "::ffff:0:0/96", "ff02::/96", "fe80::/64", "2001:db8:0:0:100::/96"].map((
    prefix,
  ) => pref64(prefix, 8));
  assert.deepEqual(prefixesOf(pref64(B, 8, 6), pref64(B, 8, 7), tooLong, ...unusable, pref64(A, 8)), [A]);
  assert.deepEqual(prefixesOf(pref64("2001:db8:ffff::/32", 8)), ["2001:db8::/32"]);
  const { mtu, dnsServers } = parse(
    advertisement(mtuOption(1279), rdnss(9, "::1"), rdnss(9, "fe80::53", "ff02::1")),
  );
  assert.deepEqual([mtu, dnsServers], [undefined, []]);
});

test("no options make the parser throw", () => {
  const option = fc.tuple(
    fc.constantFrom(5, 25, 38),
    fc.integer({ min: 0, max: 5 }),
    fc.uint8Array({ minLength: 38, maxLength: 38 }),
  )
    .map(([type, units, body]) => [type, units, ...body].slice(0, Math.max(1, units * 8)));
  forAll(fc.array(option), fc.nat(3), (options, cut) => {
    const message = advertisement(...options);
    const parsed = parse(message.subarray(0, message.length - cut));
    return parsed === undefined || parsed.prefixes.length <= options.length;
  });
});

function listener() {
  const tallied = [];
  const routers = new Routers((name) => tallied.push(name));
  const hear = (now, router, ...options) =>
    routers.hear(parse(advertisement(...options), { source: parseIpv6(router) }), now);
  const at = (now) => routers.prefix(now) && formatPrefix(routers.prefix(now));
  return { routers, tallied, hear, at };
}

test("a prefix lasts its lifetime, and only its own router withdraws it", () => {
  const { routers, hear, at } = listener();
  hear(0, "fe80::1", pref64(A, 16), rdnss(5, "fe80::53"));
  hear(1000, "fe80::2", pref64(A, 0), pref64(B, 600));
  hear(2000, "fe80::1");
  assert.deepEqual([routers.dnsServers(4999).length, routers.dnsServers(5000).length], [1, 0]);
  hear(8000, "fe80::1", pref64(A, 16));
  assert.deepEqual([at(23_999), at(24_000)], [A, B]);
  hear(25_000, "fe80::2", pref64(B, 0));
  assert.equal(at(25_000), undefined);
});

test("the prefix in use stays while its router names it", () => {
  const { hear, at } = listener();
  hear(0, "fe80::1", pref64(A, 600));
  hear(1, "fe80::1", pref64(B, 600), pref64(A, 600));
  assert.equal(at(1), A);
  hear(2, "fe80::1", pref64(B, 600));
  assert.equal(at(2), B);
});

test("a flood of prefixes is capped and counted, and displaces nothing", () => {
  const { tallied, hear, at } = listener();
  hear(0, "fe80::1", pref64(A, 600));
  for (let router = 100; router < 120; router++) hear(1, `fe80::${router}`, pref64(B, 600));
  assert.deepEqual([at(2), tallied.length], [A, 5]);
});

test("solicitations back off at random, wait for an address, and end with a default router's advertisement", () => {
  const secondsSent = (random, routerAt) => {
    const [solicitor, sent] = [new Solicitor(() => random), []];
    for (let second = 0; second < 12_000; second++) {
      if (second === 10) solicitor.hear(parse(advertisement().fill(0, 6, 8)));
      if (second === routerAt) solicitor.hear(parse(advertisement()));
      solicitor.solicit(second * 1000, () => second >= 2 && sent.push(second) > 0);
    }
    return sent;
  };
  assert.deepEqual(secondsSent(0.5, 40), [2, 6, 14, 30]);
  assert.deepEqual(secondsSent(0.5, 1).slice(0, 1), [2]);
  assert.deepEqual(secondsSent(0, 40), [2, 6, 13, 26]);
  const [earlier, later] = secondsSent(0.5).slice(-2);
  assert.equal(later - earlier, 3600);
});

test("reserved bits and options that are unknown or misplaced are ignored (RFC 4861 section 6.1.2)", () => {
  const [unknown, redirected] = [200, 4].map((type) => [type, 1, 255, 255, 255, 255, 255, 255]);
  const message = advertisement(unknown, redirected, pref64(A, 8)).with(5, 0x3f);
  assert.deepEqual(parse(message), parse(advertisement(pref64(A, 8))));
  assert.equal(parse(message).prefixes.length, 1);
});
