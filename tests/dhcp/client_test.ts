import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import fc from "fast-check";
import { storedDuid } from "../../lib/dhcp/client/identity.ts";
import { option, readOption } from "../../lib/dhcp/wire/codec.ts";
import { encodeV6Message } from "../../lib/dhcp/wire/v6_message.ts";
import * as v6 from "../../lib/dhcp/wire/v6_options.ts";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { scratch } from "../support/cli.ts";
import { forAll } from "../support/property.ts";
import {
  answerTo,
  answerV4,
  Bench,
  container,
  duidOf,
  iaPd,
  MAP_E,
  MAP_T,
  PD,
  serving,
  status,
} from "./client_fixture.ts";

const [SOLICIT, REQUEST, RENEW, REBIND, RELEASE, INFORM] = [1, 3, 5, 6, 8, 11];
const NEXT_PD = "2001:db8:77:8800::/56";
const gaps = (messages) => messages.slice(1).map(({ at }, index) => at - messages[index].at);
const serverOf = ({ options }) => readOption(options, v6.SERVER_ID);
const bound = (...options) => new Bench(serving(iaPd(), MAP_T, ...options)).runTo(3);

test("Solicits double their timeout, within a tenth, up to an hour, in one transaction", () => {
  let seed = 1;
  const solicits = new Bench(undefined, { random: () => (seed = seed * 48271 % 2147483647) / 2147483647 })
    .runTo(100, 10).runTo(20_000, 500).ofType(SOLICIT);
  const timeouts = gaps(solicits);
  assert.ok(solicits[0].at <= 1 && timeouts[0] > 1 && timeouts[0] <= 1.11);
  timeouts.slice(1).forEach((timeout, index) => {
    const ratio = timeout / timeouts[index];
    assert.ok((ratio > 1.87 && ratio < 2.13) || Math.abs(timeout - 3600) <= 361, `${timeouts}`);
  });
  assert.ok(Math.abs(timeouts.at(-1) - 3600) <= 361 && timeouts.at(-1) !== timeouts.at(-2));
  assert.equal(new Set(solicits.map(({ transactionId }) => transactionId)).size, 1);
  const elapsed = solicits.map(({ options }) => readOption(options, v6.ELAPSED_TIME));
  assert.deepEqual([elapsed[0], elapsed[1], elapsed.at(-1)], [0, Math.round(timeouts[0] * 100), 0xffff]);
});

test("the most preferred server is asked after the first timeout, and one of preference 255 at once", () => {
  for (const [preferences, chosen, at] of [[[1, 9, 5], 1, 1.6], [[1, 255], 1, 0.6], [[3, 3], 0, 1.6]]) {
    const [request] = new Bench((message) =>
      preferences.map((preference, index) =>
        answerTo(message, [iaPd(), option(v6.PREFERENCE, preference)], index)
      )
    ).runTo(2).ofType(REQUEST);
    assert.deepEqual([serverOf(request), request.at], [duidOf(chosen), at]);
  }
});

test("a server without a prefix can set SOL_MAX_RT, and one that never replies is left after ten Requests", () => {
  const refused = new Bench(serving(iaPd({}, { more: [status(6)] }), option(v6.SOL_MAX_RT, 60))).runTo(600);
  assert.deepEqual([Math.round(gaps(refused.ofType(SOLICIT)).at(-1)), refused.ofType(REQUEST)], [60, []]);
  const mute = new Bench((message) => message.type === SOLICIT ? [answerTo(message, [iaPd()])] : []).runTo(
    184,
  );
  assert.deepEqual(gaps(mute.ofType(REQUEST)).map(Math.round), [1, 2, 4, 8, 16, 30, 30, 30, 30]);
  assert.equal(mute.timesOf(SOLICIT).length, 2);
});

test("a server that advertises and then refuses is asked less and less often", () => {
  const bench = new Bench((message) => [
    answerTo(message, [message.type === SOLICIT ? iaPd() : iaPd({}), option(v6.PREFERENCE, 255)]),
  ]).runTo(300);
  assert.deepEqual(gaps(bench.ofType(REQUEST)).map(Math.floor).slice(0, 8), [0, 1, 3, 7, 15, 31, 60, 60]);
});

test("it renews at T1, rebinds at T2, and has nothing once the valid lifetime is over", () => {
  const bench = bound().runTo(1500);
  assert.deepEqual([bench.timesOf(RENEW), bench.report.softwire.ceAddress], [
    [1002],
    "2001:db8:12:3400:0:c000:212:34",
  ]);
  bench.server = undefined;
  bench.runTo(5001);
  assert.deepEqual(bench.timesOf(RENEW), [1002, 2002, 2012, 2032, 2072, 2152, 2312, 2632]);
  assert.deepEqual(bench.timesOf(REBIND), [3002, 3012, 3032, 3072, 3152, 3312, 3632, 4232, 4832]);
  assert.deepEqual([serverOf(bench.ofType(RENEW)[1]), serverOf(bench.ofType(REBIND)[0])], [
    duidOf(1),
    undefined,
  ]);
  assert.equal(bench.report.softwire.ipv4, "192.0.2.18");
  const { softwire, prefixes } = bench.runTo(5003).report;
  assert.deepEqual([softwire, prefixes, bench.timesOf(SOLICIT), bench.counts.dhcpLeasesLost], [null, [], [
    1,
    5002,
  ], 1]);
});

test("timers of 0 are half and four fifths of the preferred lifetime, and infinite ones never come", () => {
  const bench = new Bench(serving(iaPd({ [PD]: [100, 200] }, { t1: 0, t2: 0 }))).runTo(1.9);
  assert.deepEqual([bench.report.renewSeconds, bench.report.rebindSeconds], [50, 80]);
  const ever = 0xffffffff;
  const { report } = new Bench(serving(iaPd({ [PD]: [ever, ever] }, { t1: 0, t2: ever }))).runTo(3);
  assert.deepEqual([report.renewSeconds, report.prefixes[0].validSeconds], [null, null]);
});

test("a renewal can deprecate or withdraw a prefix, change the rule, or ask for a Request", () => {
  const bench = bound();
  bench.server = serving(iaPd({ [PD]: [0, 1500], [NEXT_PD]: [3000, 4000] }), MAP_T);
  assert.equal(bench.runTo(1003).report.softwire.prefix, NEXT_PD);
  assert.equal(bench.report.prefixes.length, 2);
  bench.server = serving(iaPd({ [PD]: [0, 0] }), MAP_E);
  const { prefixes, softwire } = bench.runTo(2003).report;
  assert.deepEqual([prefixes.map(({ prefix }) => prefix), softwire.type], [[NEXT_PD], "map-e"]);
  bench.server = (message) => [
    answerTo(message, [message.type === RENEW ? iaPd({}, { more: [status(3)] }) : iaPd(), MAP_T], 2),
  ];
  assert.equal(bench.runTo(3003).report.softwire.prefix, PD);
  assert.deepEqual([bench.timesOf(REQUEST), serverOf(bench.sent.at(-1))], [[2, 3002], duidOf(2)]);
  bench.server = serving(iaPd({ [PD]: [0, 0] }), MAP_T);
  assert.equal(bench.runTo(4003).report.softwire, null);
});

test("a failure in answer to a Renew leaves the lease, and the question open", () => {
  for (const options of [[status(1), iaPd({ [PD]: [0, 0] })], [], [iaPd(undefined, { t1: 9, t2: 8 })]]) {
    const bench = bound();
    bench.server = serving(...options);
    assert.equal(bench.runTo(1040).report.softwire.type, "map-t");
    assert.deepEqual(bench.timesOf(RENEW), [1002, 1012, 1032]);
  }
});

test("after a change of link it rebinds for ten seconds, and keeps its lease if nobody answers", () => {
  const bench = bound().runTo(100);
  bench.server = undefined;
  bench.client.refresh(bench.now);
  bench.runTo(1005);
  assert.deepEqual([bench.timesOf(REBIND), bench.timesOf(RENEW)], [[101, 102, 104, 108], [1002]]);
  assert.equal(bench.report.softwire.prefix, PD);
});

test("an Advertise can set INF_MAX_RT", () => {
  const bench = new Bench((message) =>
    message.type === SOLICIT ? [answerTo(message, [option(v6.INF_MAX_RT, 60)])] : []
  ).runTo(600);
  assert.equal(Math.round(gaps(bench.ofType(INFORM)).at(-1)), 60);
});

test("a Renew leaves out a prefix that has run out, and an IA with NoPrefixAvail gives none", () => {
  const bench = new Bench(serving(iaPd({ [PD]: [3000, 4000], [NEXT_PD]: [1005, 1005] }))).runTo(3);
  bench.server = serving(iaPd({ [NEXT_PD]: [3000, 4000] }, { more: [status(6)] }));
  const named = bench.runTo(1020).ofType(RENEW).map(({ options }) =>
    readOption(options, v6.IA_PD).options.length
  );
  assert.deepEqual([named, bench.report.prefixes.length], [[2, 1], 1]);
});

test("however often its link changes, it sends two messages a second after the first twenty", () => {
  const bench = bound();
  bench.context.random = () => 0;
  while (bench.now < 103_000) {
    bench.client.refresh(bench.now);
    bench.runTo(bench.now / 1000 + 0.01);
  }
  assert.ok(bench.sent.length > 200 && bench.sent.length <= 223 && bench.counts.dhcpRateLimited > 700);
});

test("a Release is sent until it is answered, and four times at most", () => {
  for (const [server, times] of [[serving(), [3]], [undefined, [3, 4, 6, 10]]]) {
    const bench = Object.assign(bound(), { server });
    bench.client.release(bench.now);
    const { softwire } = bench.runTo(100).report;
    assert.deepEqual([bench.timesOf(RELEASE), bench.client.delegation.state, softwire], [
      times,
      "released",
      null,
    ]);
    assert.equal(bench.sent.length, 2 + times.length);
  }
});

test("information is refreshed daily or as told, but not within ten minutes, and never with a lease", () => {
  for (const [told, interval] of [[undefined, 86_400], [5, 600], [7200, 7200]]) {
    const server = serving(MAP_T, ...told ? [option(v6.INFORMATION_REFRESH_TIME, told)] : []);
    const bench = new Bench(server, { asksForPrefix: false }).runTo(interval + 10, 2000);
    assert.deepEqual(bench.sent.map(({ type, at }) => [type, at]), [[INFORM, 2], [INFORM, interval + 4]]);
    assert.match(bench.report.reason, /no prefix is delegated/);
  }
});

test("where nothing is delegated --pd serves, else the link's prefix, until a prefix is", () => {
  const onlyInforms = (message) => message.type === INFORM ? [answerTo(message, [MAP_T])] : [];
  for (const [server, seconds] of [[serving(MAP_T), 2], [onlyInforms, 6]]) {
    const bench = new Bench(server);
    const own = (at) => [bench.runTo(at).report.softwire.prefix, bench.report.softwire.prefixSource];
    bench.client.linkPrefixes = ["fd00::/64", "2001:db8:1:100::/64"].map(parseIpv6Prefix);
    assert.deepEqual(own(seconds), ["2001:db8:1:100::/64", "ra"]);
    bench.client.wishes = { ...bench.client.wishes, prefix: parseIpv6Prefix(NEXT_PD) };
    assert.deepEqual(own(7), [NEXT_PD, "configured"]);
    bench.server = serving(iaPd(), MAP_T);
    assert.deepEqual(own(20), [PD, "delegated"]);
  }
});

test("the server's priority picks among the mechanisms that fit the prefix", () => {
  const lw = container({
    type: "lw4o6",
    rules: [`${PD},192.0.2.9/32,0,psid-length=4,psid=3`],
    br: ["2001:db8::1"],
  });
  const elsewhere = container({
    type: "map-e",
    rules: ["2001:db9::/40,192.0.2.0/24,16"],
    br: ["2001:db8::1"],
  });
  for (
    const [containers, priority, type, expected] of [
      [[lw, MAP_T, MAP_E], undefined, undefined, "map-e"],
      [[lw, MAP_T, MAP_E], [64, 96, 95], undefined, "lw4o6"],
      [[lw, MAP_T, MAP_E], [95, 94], undefined, "map-t"],
      [[lw, MAP_T, MAP_E], [95, 95], undefined, "map-e"],
      [[lw, MAP_T, MAP_E], [95], "lw4o6", "lw4o6"],
      [[MAP_T, elsewhere], [94, 95], undefined, "map-t"],
      [[elsewhere], [94], undefined, "map-e: no rule covers the delegated prefix 2001:db8:12:3400::/56"],
    ]
  ) {
    const options = [iaPd(), ...containers, ...priority ? [option(v6.S46_PRIORITY, priority)] : []];
    const { softwire, reason } = new Bench(serving(...options), { wishes: { type } }).runTo(3).report;
    assert.equal(softwire?.type ?? reason, expected);
  }
});

test("an invalid container is ignored, counted, and logged once", () => {
  const multicast = container({ type: "lw4o6", rules: [], br: ["ff02::1"] });
  const bench = bound({ ...MAP_E, body: MAP_E.body.subarray(0, -1) }, multicast).runTo(2100);
  assert.deepEqual([bench.report.softwire.type, bench.counts.dhcpContainersInvalid], ["map-t", 6]);
  assert.equal(bench.warnings.length, 1);
  assert.match(
    bench.warnings[0],
    /invalid map-e container \(option 94\): option 90 claims.*ff02::1 cannot be/,
  );
});

test("answers for others, unusable prefixes and a flood of prefixes are counted and not kept", () => {
  const strange = new Bench((message) => {
    const good = answerTo(message, [iaPd()]);
    return [
      { ...good, transactionId: good.transactionId ^ 1 },
      { ...good, options: [option(v6.CLIENT_ID, duidOf(9)), ...good.options.slice(1)] },
      { ...good, options: good.options.filter(({ code }) => code !== 2) },
      answerTo(message, [iaPd({ "::/0": [1, 1], "fe80::/64": [1, 1], [PD]: [2, 1] })]),
    ];
  }).runTo(0.9);
  assert.deepEqual(strange.counts, {
    dhcpUnasked: 2,
    dhcpMalformed: 1,
    dhcpPrefixesIgnored: 1,
    dhcpRefusals: 1,
  });
  const many = Object.fromEntries(
    Array.from({ length: 50 }, (_, index) => [`2001:db8:${index}::/56`, [99, 99]]),
  );
  assert.equal(new Bench(serving(iaPd(many))).runTo(3).report.prefixes.length, 8);
});

test("no damage to the servers' answers makes the client throw or hurry", () => {
  const leasing = [option(v6.DHCP4O6_SERVERS, []), option(v6.S46_PRIORITY, [88, 95])];
  const beside = [option(v6.S46_BIND_PREFIX, parseIpv6Prefix("2001:db8:12:3401::/64"))];
  let withSoftwire = 0;
  forAll(fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 }), (edits) => {
    const bench = new Bench((message) => {
      const bytes = encodeV6Message(
        message.v4
          ? answerV4(message, message.v4Type === 1 ? 2 : 5, { beside })
          : answerTo(message, [iaPd(), MAP_T, ...leasing]),
      );
      for (const [at, byte] of edits) bytes[bytes.length - 1 - at % 110] = byte;
      return [bytes];
    }).runTo(20, 250);
    if (bench.report.softwire) withSoftwire++;
    assert.ok(bench.sent.length < 50);
  });
  assert.ok(withSoftwire > 30);
});

test("the DUID is made once, and a file that cannot be read is reported and left alone", () => {
  using state = scratch();
  const duid = storedDuid(state.path);
  assert.deepEqual([duid.length, duid[1], storedDuid(state.path)], [18, 4, duid]);
  for (const [text, error] of [['{"version":2}', /version 2, and this natkit reads 1/], ["{", /damaged/]]) {
    const file = state.file("dhcp-client.json", text);
    assert.throws(() => storedDuid(state.path), error);
    assert.equal(readFileSync(file, "utf8"), text);
  }
});
