// Clients that take a lease and vanish, beside one `dhcp client --keep` that must hold on to its own.
import assert from "node:assert/strict";
import {
  ANYONE,
  CLIENT_ADDRESS,
  CLIENT_FLOOD,
  SERVER_ADDRESS,
  SERVER_FLOOD,
  serverLab,
  startServer,
  startStream,
} from "../../dhcp/server/lab.ts";
import { iaPd, option, relayed, v4, v6 } from "../../dhcp/server/messages.ts";
import { statusOf } from "../../lab/softwire.ts";
import { executable } from "../../support/cli.ts";

const [MOST_LEASES, MOST_OFFERS, LEASE_SECONDS] = [2000, 1000, 30];
const CHURN = [relayed(v6("solicit", ANYONE, iaPd(), option(14))), v4("discover", ANYONE)];

export const scenarios = [{
  name: "leases",
  needs: ["root", "python3"],
  capMb: 150,
  lab: serverLab,
  async start(lab) {
    const server = await startServer(
      lab,
      "--prefix-pool 2001:db8:100::/44,length=56 --route-prefixes --rapid-commit --type lw4o6 " +
        `--br 2001:db8:ffff::1 --shared-pool 192.0.2.0/26,psid-length=6 --lease-time ${LEASE_SECONDS} ` +
        `--max-leases ${MOST_LEASES} --max-offers ${MOST_OFFERS}`,
    );
    const client = await lab.access.start([executable(), "dhcp", "client", "uplink", "--keep", "--json"])
      .prints(/"reason":null/);
    const toServer = (rate, seconds, messages) =>
      startStream(lab.access, [SERVER_ADDRESS, 547], rate, seconds, messages);
    return {
      services: { server, client },
      async load(phase, seconds) {
        const streams = phase !== "flood" ? [toServer(phase === "usual" ? 20 : 200, seconds, CHURN)] : [
          toServer(2000, seconds, [...SERVER_FLOOD, ...CHURN]),
          startStream(lab.provider, [CLIENT_ADDRESS, 546], 2000, seconds, CLIENT_FLOOD),
        ];
        for (const stream of streams) assert.equal(await stream.closed, 0, stream.stderr);
      },
      check() {
        // It prints again only if a lease changes or ends, which one that is not renewed soon does.
        assert.deepEqual(
          [client.status, client.stdout.trim().split("\n").length],
          [undefined, 1],
          client.stderr + lab.access.must("cat /proc/net/raw6") + lab.provider.must("cat /proc/net/udp6"),
        );
        const { prefixLeases, ipv4Leases, offers } = statusOf(lab, "access0");
        assert.ok(prefixLeases <= MOST_LEASES && ipv4Leases === 1 && offers <= 2 * MOST_OFFERS);
      },
    };
  },
}];
