// The CE's NAPT against RFC 4787, 5382 and 5508.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { natkit, ROOT } from "../support/cli.ts";
import { icmp, ipv4, tcp, udp } from "../support/packets.ts";
import { br, ce, LAN, MAP_E, MAP_T, ONE, REMOTE, SHARED, shareSettings } from "./fixture.ts";

const endsOf = (packet, at = 0) => [12, 16].map((end) => packet.subarray(at + end, at + end + 4).join("."));

test("hosts behind one CE reach each other by its outside address, and so do their errors", () => {
  const neighbour = "192.168.1.11";
  for (const carriage of [MAP_T, MAP_E]) {
    for (const upper of [udp(), tcp([], { flags: 2 })]) {
      const [router, relay] = [ce(carriage), br(carriage)];
      const round = (packet) => router.pass(relay.pass(router.pass([packet])));
      const [arrived] = round(ipv4({ from: neighbour, to: SHARED, toPort: ONE.port }, upper));
      assert.deepEqual(endsOf(arrived), [SHARED, LAN]);
      const [error] = round(ipv4({ from: LAN, to: SHARED }, icmp(3, 3, 0, arrived)));
      assert.deepEqual([endsOf(error), endsOf(error, 28)], [[SHARED, neighbour], [neighbour, SHARED]]);
    }
  }
});

test("a flow that gets no session is refused as prohibited (RFC 5508 REQ-8)", () => {
  const router = ce(MAP_T, ONE, { limits: { ...shareSettings().limits, maxSessionsPerHost: 1 } });
  const send = (fromPort) => router.send(ipv4({ from: LAN, fromPort, to: REMOTE.ipv4 }, udp()));
  send(1);
  const { counter, packets: [error] } = send(2);
  assert.deepEqual([counter, error[20], error[21]], ["dropHostLimit", 3, 13]);
});

test("a ping timeout under a minute gets a warning (RFC 5508 REQ-2)", () => {
  const check = (seconds) =>
    natkit(["xlat", "ce", "--check", "-c", join(ROOT, "examples/ce-map-t.toml"), "--icmp-timeout", seconds])
      .stderr;
  assert.match(check("59"), /icmp-timeout is under the 60 seconds/);
  assert.equal(check("60"), "");
});
