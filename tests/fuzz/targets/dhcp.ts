import assert from "node:assert/strict";
import { addressPool, prefixPool, reservedPorts, sharedPool } from "../../../cli/dhcp/server_pools.ts";
import { decodeDhcpOptions } from "../../../lib/dhcp/decoded.ts";
import { Client } from "../../../lib/dhcp/client/client.ts";
import { describeClient } from "../../../lib/dhcp/client/report.ts";
import { Fault, joinBytes, parseOptions } from "../../../lib/dhcp/options.ts";
import { encodeContainer, parseContainer, ruleFor, SOFTWIRE_TYPES } from "../../../lib/dhcp/s46_container.ts";
import { Count, DHCP_COUNTERS } from "../../../lib/dhcp/server/counters.ts";
import { formatHolding } from "../../../lib/dhcp/server/lease.ts";
import { PrefixPool } from "../../../lib/dhcp/server/pools.ts";
import { option } from "../../../lib/dhcp/wire/codec.ts";
import { BLANK_V4_MESSAGE, encodeV4Message, parseV4Message } from "../../../lib/dhcp/wire/v4_message.ts";
import * as v4 from "../../../lib/dhcp/wire/v4_options.ts";
import { encodeOptions, encodeV6Message, parseV6Message } from "../../../lib/dhcp/wire/v6_message.ts";
import * as v6 from "../../../lib/dhcp/wire/v6_options.ts";
import { parseIpv6Prefix } from "../../../lib/ip/prefix.ts";
import * as canned from "../../dhcp/client_fixture.ts";
import { SERVER, serverOf } from "../../dhcp/server/fixture.ts";
import * as ask from "../../dhcp/server/messages.ts";
import { refusal } from "../engine.ts";

const [RELAYED, DHCPV4] = [9, 87];
const optionsStart = ([type]) => type === 12 || type === 13 ? 34 : 4;
const afterPrefix = (at) => (body) => at + 1 + Math.ceil(body[at] / 8);
/** Where the options inside an option start. */
const NESTED = {
  3: () => 12,
  4: () => 4,
  [RELAYED]: optionsStart,
  25: () => 12,
  26: () => 25,
  89: afterPrefix(7),
  92: afterPrefix(4),
  94: () => 0,
  95: () => 0,
  96: () => 0,
};
const EDGES = [0, 1, 2, 6, 15, 16, 17, 32, 48, 56, 64, 96, 127, 128, 129, 255];

function changeBody(body, random) {
  if (random.oneIn(6)) {
    return random.oneIn(2) ? body.subarray(0, -1) : joinBytes([body, random.bytes(random.size(20))]);
  }
  body[random.below(body.length)] = random.oneIn(2) ? random.pick(EDGES) : random.u32();
  return body;
}

function changeList(options, random, change) {
  const at = random.below(options.length);
  const { code, body } = options[at];
  if (random.oneIn(10)) return options.toSpliced(at, 1);
  if (random.oneIn(10)) return [...options, { code, body: changeBody(body.slice(), random) }];
  return options.with(at, { code, body: change(code, body) });
}

function changeV4(bytes, random) {
  const message = parseV4Message(bytes);
  if (message instanceof Fault || message.options.length === 0) return bytes;
  if (random.oneIn(4)) return changeBody(bytes.subarray(0, 44), random) && bytes;
  return encodeV4Message({
    ...message,
    options: changeList(message.options, random, (_, body) => changeBody(body, random)),
  });
}

/** Changes one option at any depth, and keeps the lengths around it true. */
function changeNested(bytes, from, random) {
  const options = parseOptions(bytes.subarray(from));
  if (options instanceof Fault || options.length === 0 || random.oneIn(8)) return changeBody(bytes, random);
  const changed = changeList(options, random, (code, body) => {
    if (code === DHCPV4) return changeV4(body, random);
    return code in NESTED ? changeNested(body, NESTED[code](body), random) : changeBody(body, random);
  });
  return joinBytes([bytes.subarray(0, from), encodeOptions(changed)]);
}

const MESSAGES = {
  tlv: (bytes) => ({ from: optionsStart(bytes) }),
  mutations: [(bytes, random) => changeNested(bytes, optionsStart(bytes), random)],
};

function parsed(value) {
  assert.ok(!(value instanceof Fault), value.detail);
  return value;
}

/** Throws unless it is well formed at every depth. Returns the innermost message. */
function wellFormed(bytes) {
  const message = parsed(parseV6Message(bytes));
  for (const { code, body } of message.options) {
    if (code === RELAYED) return wellFormed(body);
    if (code === DHCPV4) return parsed(parseV4Message(body));
    if (code === v6.IA_PD.code) parsed(v6.IA_PD.parse(body));
  }
  return message;
}

function requests() {
  const share = { address: "192.0.2.1", ports: [0, 4, 1], server: "192.0.0.8", source: "2001:db8::1" };
  const held = ask.iaPd("2001:db8::/56");
  const direct = [
    ask.v6(
      "solicit",
      1,
      ask.iaPd("::/60"),
      ask.iaNa(),
      ask.option(4, "00000001"),
      ask.oro(23, 88, 95, 96, 111),
    ),
    ask.v6("solicit", 2, ask.iaPd(), ask.option(14)),
    ...["request", "renew", "release", "decline"].map((type) => ask.v6(type, 1, SERVER, held, ask.oro(96))),
    ask.v6("rebind", 1, held),
    ask.v6("inform", 1, ask.oro(32, 95)),
    ask.v4("discover", 1, { asks: [90, 137] }),
    ...["request", "release", "decline"].map((type) => ask.v4(type, 1, share)),
    ask.v4("request", 1, { ciaddr: share.address, ports: share.ports }),
    ask.v4("request", 2, { address: "198.51.100.1", server: share.server, shares: false }),
  ];
  const relayed = [0, 2, 8, 9].map((at) =>
    ask.relayed(direct[at], "::", ask.option(18, "aa") + ask.option(37, "0000000901"))
  );
  const nested = relayed.map((inner) => ask.relayed(inner, "2001:db8:a::1", ask.option(135, "0000"), 1));
  return [...direct, ...relayed, ...nested].map((hex) => Uint8Array.fromHex(hex));
}

const server = {
  name: "server",
  ...MESSAGES,
  seeds: requests,
  rejected: ["dropMalformed", "dropUnsupported"],
  quickInputs: 8000,
  async start(random) {
    const { server } = await serverOf(
      "--prefix-pool 2001:db8::/51,length=56 --prefix-pool 2001:db8:1::/48,length=60,link=2001:db8:a::/64 " +
        "--shared-pool 192.0.2.0/30,psid-length=4 --address-pool 198.51.100.0/29 --type map-t --type lw4o6 " +
        "--rule 2001:db8::/40,198.18.0.0/24,16 --rule 2001:db8::/56,203.0.113.1/32,0 --dmr 2001:db8:ffff::/64 " +
        "--br 2001:db8:ffff::1 --rapid-commit --lease-time 60 --max-leases 40 --max-offers 20 --max-leases-per-site 30",
    );
    const drops = Object.keys(DHCP_COUNTERS.descriptions).filter((name) => name.startsWith("drop"));
    const stored = new Map();
    const keyOf = ({ holding, client }) => holding.family + client;
    const store = ({ changed, forgotten }) => {
      for (const lease of changed) stored.set(keyOf(lease), lease);
      for (const key of forgotten.map(keyOf)) if (stored.get(key)?.state === "ended") stored.delete(key);
    };
    let now = 0;
    return (bytes) => {
      const source = random.oneIn(4) ? 0x20010db8n << 96n : 0xfe80n << 112n;
      const answer = server.receive(
        { bytes, link: "eth0", source, isMulticast: !random.oneIn(16) },
        now += random.below(100),
      );
      if (random.oneIn(64)) {
        server.commit(store);
        const running = [server.prefixes, server.shares].flatMap((table) => {
          assert.ok(table.bound.size <= 40 && table.offerCount <= 20, "a table is over its cap");
          return [...table.bound.values()];
        });
        assert.equal(new Set(running.map(({ holding }) => formatHolding(holding))).size, running.length);
        assert.ok(running.every((lease) => stored.get(keyOf(lease)) === lease) && stored.size <= 160);
      }
      if (answer) return `answered ${wellFormed(answer).type ?? "DHCPv4"}`;
      const drop = drops.find((name) => server.counts[Count[name]] > 0);
      server.counts.fill(0);
      return drop ?? "silent";
    };
  },
};

const LW4O6 = canned.container({
  type: "lw4o6",
  rules: [`${canned.PD},192.0.2.18/32,0,psid-length=6,psid=13`],
  br: ["2001:db8:ffff::1"],
});
const MESHED = canned.container({
  type: "map-e",
  rules: [`${canned.RULE},offset=4,fmr`, "2001:db8:100::/48,198.51.100.0/24,4"],
  br: ["2001:db8:ffff::1", "2001:db8:ffff::2"],
});

/** The client's random numbers are all 0, and so are its transactions' ids. */
function answers() {
  const question = (type) => ({ type, transactionId: 0, options: [option(v6.CLIENT_ID, canned.duidOf(0))] });
  const lease = canned.iaPd({ [canned.PD]: [300, 400], "2001:db8:77::/48": [0, 90] }, { t1: 20, t2: 200 });
  const leasing = [option(v6.DHCP4O6_SERVERS, [1n << 125n]), option(v6.S46_PRIORITY, [88, 95])];
  const hint = option(v6.S46_BIND_PREFIX, parseIpv6Prefix("2001:db8:12:3401::/64"));
  const terms = { seconds: 40, beside: [hint], more: [option(v4.RENEWAL_TIME, 10)] };
  return [
    canned.answerTo(question(1), [lease, option(v6.PREFERENCE, 255), option(v6.SOL_MAX_RT, 60)]),
    canned.answerTo(question(3), [lease, canned.MAP_T, MESHED, LW4O6, option(v6.DNS_SERVERS, [1n])]),
    canned.answerTo(question(3), [lease, ...leasing]),
    canned.answerTo(question(3), [lease, canned.MAP_T, ...leasing]),
    canned.answerTo(question(5), [canned.iaPd({}, { more: [canned.status(3)] })]),
    canned.answerTo(question(11), [LW4O6, ...leasing, option(v6.INFORMATION_REFRESH_TIME, 600)]),
    ...[2, 2, 5, 5, 6].map((type) => canned.answerV4({ v4: BLANK_V4_MESSAGE }, type, terms)),
  ].map(encodeV6Message);
}

const client = {
  name: "client",
  ...MESSAGES,
  seeds: answers,
  rejected: ["dhcpMalformed"],
  quickInputs: 8000,
  start(random) {
    const context = { duid: canned.duidOf(0), iaid: 7, random: () => 0, tally() {}, warn() {} };
    let [client, now] = [undefined, 0];
    return (bytes) => {
      if (!client || random.oneIn(300)) {
        const wishes = { legacy: random.oneIn(4), alwaysLeases: true, prefix: parseIpv6Prefix(canned.PD) };
        client = new Client(context, wishes, !random.oneIn(4), now);
      }
      if (random.oneIn(40)) client.refresh(now);
      const verdict = client.receive(bytes, now);
      const sent = random.oneIn(1000) ? client.release(now) : client.poll(now += random.size(20_000) + 300);
      assert.ok(sent.length <= 10 && (client.delegation?.lease?.prefixes.length ?? 0) <= 8);
      for (const { bytes } of sent) wellFormed(bytes);
      if (verdict !== "dhcpAccepted") return verdict;
      const outcome = client.outcome(now);
      if (random.oneIn(16)) JSON.stringify(describeClient(context, client, outcome, now));
      return client.ipv4?.lease ? "leased" : outcome.type ?? "no softwire";
    };
  },
};

const dhcpv4 = {
  name: "dhcpv4",
  seeds() {
    const plain = requests().filter(([type]) => type === 20).map((bytes) =>
      parseV6Message(bytes).options.at(-1).body
    );
    const overloaded = joinBytes([plain[0].subarray(0, -1), [52, 1, 3, 255]]);
    overloaded.set([61, 2, 1, 2, 255], 44);
    overloaded.set([0, 55, 1, 3, 255], 108);
    return [...plain, overloaded];
  },
  tlv: { from: 240, typeSize: 1, lengthSize: 1 },
  rejected: ["malformed"],
  quickInputs: 8000,
  run(bytes) {
    const message = parseV4Message(bytes);
    if (message instanceof Fault) return "malformed";
    const encoded = encodeV4Message(message);
    const again = parsed(parseV4Message(encoded));
    assert.ok(again.options.length === message.options.length && again.yiaddr === message.yiaddr);
    assert.ok(again.options.every(({ body }, at) => body.toHex() === message.options[at].body.toHex()));
    return "accepted";
  },
};

/** The first byte chooses the type. */
const containers = {
  name: "containers",
  seeds: [canned.MAP_E, canned.MAP_T, LW4O6, MESHED].map(({ code, body }) => joinBytes([[code - 94], body])),
  tlv: { from: 1 },
  mutations: [(bytes, random) => changeNested(bytes, 1, random)],
  rejected: ["malformed"],
  quickInputs: 8000,
  run(bytes) {
    const type = SOFTWIRE_TYPES[(bytes[0] ?? 0) % 3];
    const container = parseContainer(type, bytes.subarray(1));
    if (container instanceof Fault) return "malformed";
    const meaning = ({ rules, ...rest }) => ({ ...rest, rules: rules.map((rule) => ruleFor(type, rule)) });
    assert.deepEqual(meaning(parsed(parseContainer(type, encodeContainer(container)))), meaning(container));
    return type;
  },
};

const pasted = {
  name: "pasted",
  seeds: () => [
    ...[canned.MAP_T, MESHED, LW4O6].flatMap((one) => [
      encodeOptions([one]).toHex().replace(/../g, "$& "),
      [...one.body].map((byte) => byte.toString(16)).join(":"),
    ]),
    answers()[1].toHex(),
    "0x9f, 0x04, 0x06, 0x08, 0x34, 0x00",
    "\\x40\\x20\\x01\\x0d\\xb8\\xff\\xff\\x00\\x00",
  ],
  mutations: [(text, random) => {
    const at = random.below(text.length);
    return text.slice(0, at) + text.slice(at).replace(/[\da-f]/, random.below(16).toString(16));
  }],
  rejected: ["refused"],
  longest: 2048,
  quickInputs: 6000,
  run: (text, random) =>
    refusal(() => {
      const options = decodeDhcpOptions(text, random.oneIn(8) ? random.between(89, 96) : undefined);
      assert.ok(options.length > 0);
      return options.some(({ error }) => error) ? "invalid" : "valid";
    }),
};

const POOL_SEEDS = new Map([
  [prefixPool, [
    "2001:db8::/40,length=56",
    "2001:db8::/48,length=60,link=eth1",
    "2001:db8::/32,length=64,link=2001:db8:a::/64",
  ]],
  [sharedPool, ["192.0.2.0/24,psid-length=6", "192.0.2.1-192.0.2.9,psid-length=4,offset=6"]],
  [addressPool, ["198.51.100.10-198.51.100.99", "198.51.100.0/24"]],
  [reservedPorts, ["0-1023,8080", "none"]],
]);

/** The first character chooses the kind. What `--check` prints must read back the same. */
const pools = {
  name: "pools",
  seeds: [...POOL_SEEDS.values()].flatMap((seeds, kind) => seeds.map((seed) => `${kind} ${seed}`)),
  dictionary: [",length=", ",link=", ",offset=", ",psid-length=", "none"],
  rejected: ["refused"],
  leastAccepted: 0.05,
  longest: 512,
  quickInputs: 6000,
  run(text) {
    const type = [...POOL_SEEDS.keys()][text[0] & 3];
    let value;
    if (refusal(() => void (value = type.parse(text.slice(2)))) === "refused") return "refused";
    assert.deepEqual(type.parse(type.format(value)), value);
    if (type === prefixPool) {
      const pool = new PrefixPool(value);
      assert.equal(pool.indexOf(pool.at(pool.size - 1)), pool.size - 1);
    }
    return type.placeholder;
  },
};

export const targets = [server, client, dhcpv4, containers, pasted, pools];
