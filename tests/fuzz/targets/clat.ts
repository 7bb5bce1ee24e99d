// What a CLAT hears from its network: router advertisements, and DNS answers about ipv4only.arpa.
import assert from "node:assert/strict";
import { parseIpv6 } from "../../../lib/ip/address.ts";
import { parseAdvertisement } from "../../../lib/xlat/clat/advertisement.ts";
import { DnsDiscovery } from "../../../lib/xlat/clat/dns_discovery.ts";
import { encodeQuestion, parseAnswer } from "../../../lib/xlat/clat/dns_message.ts";
import { Routers } from "../../../lib/xlat/clat/routers.ts";
import { advertisement, bytesOf, mtuOption, pref64, rdnss } from "../../lab/clat.ts";
import { concat, u16, u32 } from "../../support/packets.ts";

const LINK_LOCAL = parseIpv6("fe80::");

function assertTranslationPrefix({ address, length }) {
  assert.ok([32, 40, 48, 56, 64, 96].includes(length) && BigInt.asUintN(128 - length, address) === 0n);
  assert.ok(address >> 120n !== 0xffn && address >> 112n !== 0n && (address >> 56n & 0xffn) === 0n);
}

/** Options count their length in eights, which the engine's `tlv` does not. */
function changeOptions(message, random) {
  const options = [];
  for (let at = 16; message[at + 1] > 0; at += message[at + 1] * 8) {
    options.push(message.subarray(at, at + message[at + 1] * 8));
  }
  const body = random.bytes(8 * random.size(5) - 2);
  const fresh = concat([random.pick([3, 5, 25, 38]), (body.length + 2) / 8], body);
  options.splice(random.below(options.length + 1), random.below(2), random.pick([fresh, ...options]));
  return concat(message.subarray(0, 16), ...options);
}

const record = (type, ttl, data, name = [0xc0, 12]) =>
  concat(name, u16(type), u16(1), u32(ttl), u16(data.length), data);
const aaaa = (address, name) => record(28, 60, bytesOf(address), name);
const QUESTION = encodeQuestion(7).slice(12);
const reply = (flags, answers, authorities = []) =>
  concat(
    ...[7, flags, 1, answers.length, authorities.length, 0].map(u16),
    QUESTION,
    ...answers,
    ...authorities,
  );
const RECORDS = [
  aaaa("64:ff9b::c000:aa"),
  aaaa("2001:db8:c000:ab::"),
  aaaa("2001:db8:122:344:c0:0:aa00:0", QUESTION.slice(0, -4)),
  record(5, 5, [1, 120, 0]),
];

export const targets = [{
  name: "advertisement",
  seeds: [
    advertisement(),
    advertisement(pref64("64:ff9b::/96", 600), rdnss(600, "2001:db8::53", "fe80::53"), mtuOption(1400)),
    advertisement(pref64("2001:db8:100::/40", 8), pref64("2001:db8:64::/64", 0), [1, 1, 2, 0, 0, 0, 0, 1]),
  ],
  mutations: [changeOptions],
  longest: 256,
  rejected: ["discarded"],
  quickInputs: 20_000,
  start() {
    const routers = new Routers(() => {});
    let now = 0;
    return (message, random) => {
      const source = LINK_LOCAL + BigInt(random.size(40));
      const heard = parseAdvertisement({ message, source, hopLimit: 255, wasFragmented: false });
      if (heard === undefined) return "discarded";
      for (const { value } of heard.prefixes) assertTranslationPrefix(value);
      routers.hear(heard, now += random.size(100_000_000));
      assert.ok(routers.dnsServers(now).length <= 16 && !(routers.mtu < 1280));
      if (routers.prefix(now)) assertTranslationPrefix(routers.prefix(now));
      return heard.prefixes.length > 0 ? "prefix" : "no prefix";
    };
  },
}, {
  name: "dns",
  seeds: [
    ...RECORDS.map((one) => reply(0x8180, [one])),
    reply(0x8180, RECORDS),
    reply(0x8183, [], [record(6, 45, new Uint8Array(22))]),
    reply(0x8380, []),
  ],
  mutations: [(message, random) => concat(message, random.pick(RECORDS)).fill(message[7] + 1, 7, 8)],
  // Else nearly every change would only make it the answer to another question.
  repair(message) {
    if (message.length < 12 + QUESTION.length) return;
    message.set([0, 7]);
    message.set(QUESTION, 12);
  },
  longest: 256,
  rejected: ["ignored"],
  quickInputs: 20_000,
  start() {
    const discovery = new DnsDiscovery();
    let [now, open, answer] = [0, 0, undefined];
    const servers = ["one", "other"].map((name) => ({
      name,
      ask: () => (open++, { poll: () => answer, close: () => open-- }),
    }));
    return (message, random) => {
      answer = parseAnswer(message, 7);
      const prefix = discovery.poll(servers.slice(random.below(3)), now += random.size(100_000));
      if (prefix) assertTranslationPrefix(prefix);
      assert.ok(open === 0 || open === 1 || open === 2, "questions are left open");
      if (typeof answer !== "object") return answer ?? "ignored";
      answer.prefixes.forEach(assertTranslationPrefix);
      assert.ok(answer.seconds >= 0 && answer.seconds < 2 ** 31);
      return answer.prefixes.length > 0 ? "prefix" : "no prefix";
    };
  },
}];
