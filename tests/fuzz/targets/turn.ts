import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { flagName, resolveSettings } from "../../../cli/framework/settings.ts";
import { parseCoturnConfig } from "../../../cli/turn/coturn_config.ts";
import { SERVER_SETTINGS } from "../../../cli/turn/server_settings.ts";
import { parseEndpoint } from "../../../lib/ip/endpoint.ts";
import { longTermKey } from "../../../lib/stun/auth/keys.ts";
import { field } from "../../../lib/stun/wire/attribute.ts";
import * as A from "../../../lib/stun/wire/attributes.ts";
import { writeUint32 } from "../../../lib/stun/wire/header.ts";
import { parseMessage } from "../../../lib/stun/wire/message.ts";
import { TurnClient } from "../../../lib/turn/client/client.ts";
import * as wire from "../../../lib/turn/wire.ts";
import { build } from "../../stun/fixture.ts";
import { ROOT } from "../../support/cli.ts";
import { codeOf, PEER, peerField } from "../../turn/simulation.ts";
import { refusal } from "../engine.ts";
import { chunksOf, eachAttribute, mend, STUN_LAYOUT, wellFormed } from "../stun_layout.ts";
import { connectTo, FROM, fuzzWorld, settled, stir } from "../turn_world.ts";

const { Method } = wire;
const key = longTermKey("alice", "example.org", "secret");
const KEYS = { sha1: key, sha256: key };
const SENT = [
  A.ERROR_CODE,
  A.NONCE,
  wire.XOR_RELAYED_ADDRESS,
  wire.XOR_PEER_ADDRESS,
  wire.LIFETIME,
  wire.ICMP,
];
const DATA = Uint8Array.of(1, 2, 3, 4, 5);
const indication = (method, ...fields) => build(fields, { method, class: "indication" });

async function seeds() {
  const challenge = await fuzzWorld().client({ from: FROM }).exchange(build([], { method: Method.allocate }));
  const known = [
    field(A.USERNAME, "alice"),
    field(A.REALM, "example.org"),
    field(A.NONCE, challenge.get(A.NONCE)),
  ];
  const request = (method, ...fields) =>
    build([...fields, ...known], { method, signature: { key, hash: "sha1" } });
  const allocate = (protocol, ...fields) =>
    request(Method.allocate, field(wire.REQUESTED_TRANSPORT, protocol), ...fields);
  return [
    allocate(17, field(wire.LIFETIME, 900), field(wire.DONT_FRAGMENT, true), field(wire.EVEN_PORT, true)),
    request(Method.createPermission, peerField(PEER), peerField("203.0.113.1:50000")),
    request(Method.channelBind, field(wire.CHANNEL_NUMBER, 0x4000), peerField(PEER)),
    indication(Method.send, peerField(PEER), field(wire.DATA, DATA), field(wire.DONT_FRAGMENT, true)),
    indication(Method.send, peerField("[2001:db8:9::2]:1"), field(wire.DATA, DATA)),
    wire.encodeChannelData(0x4000, DATA, true),
    wire.encodeChannelData(0x4000, new Uint8Array(160), true),
    request(Method.refresh, field(wire.LIFETIME, 1), field(wire.REQUESTED_ADDRESS_FAMILY, 1)),
    allocate(17, field(wire.ADDITIONAL_ADDRESS_FAMILY, 2)),
    allocate(17, field(wire.RESERVATION_TOKEN, Uint8Array.of(0, 0, 0xc3, 0x51, 0x80, 0, 0, 0))),
    allocate(6),
    request(Method.connect, peerField(PEER)),
    request(Method.connectionBind, field(wire.CONNECTION_ID, 1)),
    build([], { fingerprint: true }),
  ];
}

let [outcome, connectionId] = ["", 1];

function heard(bytes) {
  if (wire.isChannelData(bytes)) return void assert.equal(wire.turnFrameLength(bytes), bytes.length);
  const message = wellFormed(bytes, SENT);
  connectionId = message.get(wire.CONNECTION_ID) ?? connectionId;
  if (message.class === "indication") return;
  outcome = `${Object.values(Method).includes(message.method) ? message.method : "other"}:${codeOf(message)}`;
}

const SERVER = {
  ...STUN_LAYOUT,
  seeds,
  repair(bytes) {
    eachAttribute(
      bytes,
      4,
      (type, at) => type === wire.CONNECTION_ID.type && writeUint32(bytes, at + 4, connectionId),
    );
    mend(bytes, KEYS);
  },
  quickInputs: 15_000,
};

const isParsed = (input) =>
  wire.isChannelData(input) ? wire.channelPayload(input) : typeof parseMessage(input) !== "string";

export const targets = [{
  name: "messages",
  ...SERVER,
  rejected: ["malformed"],
  start() {
    const world = fuzzWorld({ fingerprint: true }, () => ({ closed: new Promise(() => {}), close() {} }));
    const links = ["udp", "dtls", "tcp", "tcp"].map((protocol) =>
      Object.assign(world.client({ from: FROM, protocol }), {
        respond: heard,
        relay: (channel, bytes) => !(channel === undefined && heard(bytes)),
        splice: protocol === "tcp" ? () => {} : undefined,
      })
    );
    return (input, random) => {
      stir(world, random, input);
      const link = random.pick(links);
      if (random.oneIn(500)) world.server.disconnected(link);
      outcome = "";
      world.server.receive(link, input, random.below(1 << 16));
      return settled(
        world,
        () => outcome || (world.sent.length > 0 ? "relayed" : isParsed(input) ? "dropped" : "malformed"),
      );
    };
  },
}, {
  name: "stream",
  ...SERVER,
  rejected: ["closed", "unframed"],
  start() {
    const world = fuzzWorld();
    let link;
    return (input, random) => {
      stir(world, random, input);
      // A message that leaves the stream out of step would waste those after it, so it mostly gets its own.
      const isWhole = input.length > 0 && wire.turnFrameLength(input) === input.length;
      if (!link || link.isClosed) link = connectTo(world, heard);
      const used = isWhole || random.oneIn(100) ? link : connectTo(world, heard);
      outcome = "";
      for (const chunk of input.length > 0 ? chunksOf(input, random) : []) used.feed(chunk);
      const silence = used.isClosed
        ? "closed"
        : world.sent.length > 0
        ? "relayed"
        : isWhole
        ? "dropped"
        : "unframed";
      if (used !== link || random.oneIn(300)) used.close();
      return settled(world, () => outcome || silence);
    };
  },
}, {
  name: "client",
  ...STUN_LAYOUT,
  seeds: [
    indication(Method.data, peerField(PEER), field(wire.DATA, DATA)),
    indication(Method.data, peerField(PEER), field(wire.ICMP, { type: 3, code: 4, mtu: 1400 })),
    indication(Method.connectionAttempt, peerField(PEER), field(wire.CONNECTION_ID, 7)),
    wire.encodeChannelData(0x4000, DATA, false),
  ],
  rejected: ["malformed"],
  quickInputs: 20_000,
  async start() {
    const world = fuzzWorld();
    let receiver;
    const link = Object.assign(world.client(), {
      respond: (frame) => queueMicrotask(() => receiver.frame(frame)),
    });
    const client = await TurnClient.allocate([[{ protocol: "udp", endpoint: link.local }]], {
      username: "alice",
      password: "secret",
      clock: { now: () => 0, after: () => () => {} },
      dial: (_, given) =>
        Promise.resolve(receiver = given).then(() => ({
          send: (frame) => world.server.receive(link, frame, 0),
        })),
    });
    await client.bind(parseEndpoint(PEER));
    const note = (name) => (_, { address }) => {
      assert.equal(
        address,
        parseEndpoint(PEER).address,
        "it took something from a peer without a permission",
      );
      outcome = name;
    };
    client.events = { data: note("data"), icmp: note("icmp"), connection: note("connection") };
    return (input) => {
      outcome = "";
      receiver.frame(input);
      return outcome || (isParsed(input) ? "dropped" : "malformed");
    };
  },
}, {
  name: "config",
  seeds: [
    readFileSync(`${ROOT}/examples/turnserver.conf`, "utf8").replace(/^#.*\n/gm, ""),
    'listening-port=3479 # own\nlistening-ip 127.0.0.1\nexternal-ip=203.0.113.7/127.0.0.1\n--realm="a b"\n',
    "user=alice:0x00112233445566778899aabbccddeeff\nms-turn-user=/wAB:gIGC\nstale-nonce\nrelay-threads=0\n",
    'redis-userdb="ip=::1 port=1 dbname=2 password=x"\ndenied-peer-ip=8.0.0.0-8.0.0.9\nalternate-server=[::1]:1\n',
  ],
  dictionary: Object.keys(SERVER_SETTINGS).map(flagName),
  rejected: ["refused"],
  longest: 400,
  quickInputs: 3000,
  run: (text) =>
    refusal(() => {
      const source = parseCoturnConfig(text, "/f", SERVER_SETTINGS);
      const denials = text.split("\n").filter((line) => line.startsWith("denied-peer-ip=")).length;
      assert.ok((source.get("deniedPeerIp")?.length ?? 0) >= denials, "a denial was lost");
      // The other settings would only get their defaults, which takes most of the time.
      resolveSettings(Object.fromEntries([...source.keys()].map((name) => [name, SERVER_SETTINGS[name]])), [
        source,
      ]);
    }),
}];
