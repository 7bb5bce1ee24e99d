import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatAddress } from "../../lib/ip/endpoint.ts";
import { formatPrefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { readResolvers } from "../../lib/os/resolvers.ts";
import { DnsDiscovery } from "../../lib/xlat/clat/dns_discovery.ts";
import { encodeQuestion, parseAnswer } from "../../lib/xlat/clat/dns_message.ts";
import { bytesOf } from "../lab/clat.ts";
import { scratch } from "../support/cli.ts";
import { concat, u16, u32 } from "../support/packets.ts";
import { forAll } from "../support/property.ts";

const record = (type, ttl, data) => [0xc0, 12, ...u16(type), 0, 1, ...u32(ttl), ...u16(data.length), ...data];
const aaaa = (address, ttl = 60) => record(28, ttl, bytesOf(address));
const reply = (answers, { flags = 0x8180, authorities = [] } = {}) =>
  concat(
    u16(7),
    u16(flags),
    u16(1),
    u16(answers.length),
    u16(authorities.length),
    u16(0),
    encodeQuestion(7).slice(12),
    ...answers,
    ...authorities,
  );
const prefixesIn = (...addresses) =>
  parseAnswer(reply(addresses.map((address) => aaaa(address))), 7).prefixes.map(formatPrefix);

test("either well-known address reveals a prefix of each length", () => {
  // The prefixes of RFC 6052 section 2.4.
  const examples = {
    "2001:db8::/32": "2001:db8:c000:XX::",
    "2001:db8:100::/40": "2001:db8:1c0:0:XX::",
    "2001:db8:122::/48": "2001:db8:122:c000:0:XX00::",
    "2001:db8:122:300::/56": "2001:db8:122:3c0:0:XX::",
    "2001:db8:122:344::/64": "2001:db8:122:344:c0:0:XX00:0",
    "2001:db8:122:344::/96": "2001:db8:122:344::c000:XX",
    "2001:db8:c000:aa::/96": "2001:db8:c000:aa::c000:XX",
  };
  for (const [prefix, address] of Object.entries(examples)) {
    for (const last of ["aa", "ab"]) assert.deepEqual(prefixesIn(address.replace("XX", last)), [prefix]);
  }
  assert.deepEqual(prefixesIn("2001:db8::1", "::ffff:c000:aa", "::c000:aa", "ff02::c000:aa"), []);
});

test("an answer has the least TTL, and anything else is told apart", () => {
  const good = reply([aaaa("64:ff9b::c000:aa", 90), aaaa("64:ff9b::c000:ab", 30)]);
  assert.deepEqual(parseAnswer(good, 7), { prefixes: [parseIpv6Prefix("64:ff9b::/96")], seconds: 30 });
  assert.equal(parseAnswer(good.with(13, "I".charCodeAt(0)), 7).seconds, 30);
  assert.deepEqual(parseAnswer(reply([], { authorities: [record(6, 45, new Uint8Array(22))] }), 7), {
    prefixes: [],
    seconds: 45,
  });
  for (const flags of [0x8182, 0x8380]) assert.equal(parseAnswer(reply([], { flags }), 7), "failed");
  for (const other of [good.with(1, 8), good.with(14, 0x78), good.slice(0, -1), encodeQuestion(7)]) {
    assert.equal(parseAnswer(other, 7), undefined);
  }
  forAll(fc.nat(good.length - 1), fc.nat(255), fc.nat(good.length), (at, byte, length) => {
    const answer = parseAnswer(good.with(at, byte).slice(0, length), 7);
    return typeof answer !== "object" || answer.prefixes.length <= 2;
  });
});

const [A, B] = ["2001:db8:a::/96", "2001:db8:b::/96"];
const says = (seconds, ...prefixes) => ({ seconds, prefixes: prefixes.map(parseIpv6Prefix) });

/** Each server is a function from the second to its reply. Returns when things happened. */
function simulate(seconds, ...replies) {
  const discovery = new DnsDiscovery();
  const [asked, changes] = [[], []];
  let second = 0;
  const servers = replies.map((reply, index) => ({
    name: `${index}`,
    ask() {
      if (index === 0) asked.push(second);
      return { poll: () => reply(second), close() {} };
    },
  }));
  for (; second < seconds; second++) {
    const prefix = discovery.poll(servers, second * 1000);
    if (changes.at(-1)?.[1] !== (prefix && formatPrefix(prefix))) {
      changes.push([second, prefix && formatPrefix(prefix)]);
    }
  }
  return { asked, changes };
}

test("it asks again ten seconds before the TTL ends, and keeps a prefix that is still listed", () => {
  assert.deepEqual(
    simulate(120, (second) => second < 10 ? says(60, A) : second < 60 ? says(60, B, A) : says(60, B)),
    {
      asked: [0, 50, 100],
      changes: [[0, A], [100, B]],
    },
  );
});

test("a prefix outlasts silence but not denial, which is believed for its TTL", () => {
  const { asked, changes } = simulate(
    200,
    (second) => second < 10 ? says(30, A) : second < 36 ? undefined : says(100),
  );
  assert.deepEqual(asked, [0, 20, 24, 29, 36, 136]);
  assert.deepEqual(changes, [[0, A], [36, undefined]]);
});

test("the first server with a prefix wins, and a silent one delays the rest by a second", () => {
  assert.deepEqual(
    simulate(5, () => says(60), () => "failed", () => says(60, B), () => says(60, A)).changes,
    [[0, B]],
  );
  assert.deepEqual(simulate(5, () => undefined, () => says(60, A)).changes, [[1, A]]);
});

test("resolv.conf gives its name servers, whatever else it holds", () => {
  using files = scratch();
  const file = files.file(
    "resolv.conf",
    "\ufeffnameserver fe80::1%eth0\r\n#nameserver ::2\r\nnameserver bad\r\n nameserver\t192.0.2.1 # x",
  );
  assert.deepEqual(readResolvers(file).map(({ address, zone }) => [formatAddress(address), zone]), [[
    "fe80::1",
    "eth0",
  ], ["192.0.2.1", undefined]]);
  assert.deepEqual(readResolvers(files.file("absent")), []);
});
