import assert from "node:assert/strict";
import { test } from "node:test";
import { screenOf, watching } from "./fixtures.ts";

const common = { site: "eth1", secondsLeft: 7199, client: "ff0000000100049f1c2e7a5b3d4c6e8f00112233445566" };
const DHCP = {
  kind: "dhcp-server",
  state: "serving",
  leaseFile: "/srv/leases",
  leaseCount: 1500,
  offers: 3,
  prefixLeases: 1000,
  prefixCapacity: 4000,
  ipv4Leases: 500,
  ipv4Capacity: 1000,
  rates: { requests: 40, leasesGranted: 12, leasesExtended: 3, refusedSiteLimit: 1 },
  tables: {
    leases: [
      {
        ...common,
        leased: "2001:db8:12:3400::/56",
        psid: null,
        psidLength: null,
        offset: null,
        peer: "fe80::1",
      },
      {
        ...common,
        leased: "192.0.2.18",
        psid: 52,
        psidLength: 6,
        offset: 0,
        peer: "2001:db8:12:3400:0:c000:212:34",
      },
    ],
  },
};

test("a DHCP server shows its requests, how full its pools are, and its leases", () => {
  const readings = watching(DHCP);
  for (
    const pattern of [
      /1,500 leases, 3 offers/,
      /40 requests\/s/,
      /15 leases\/s/,
      /Prefixes +■+·+ +1,000 of 4,000/,
      /IPv4 +■+·+ +500 of 1,000/,
    ]
  ) {
    assert.match(screenOf(readings, "2"), pattern);
  }
  assert.match(
    screenOf(readings, "2 right right"),
    /2001:db8:12:3400::\/56 +- .*\n.*192\.0\.2\.18 +52 .*c000:212:34 +1:59:59/,
  );
  assert.match(
    screenOf(watching({ ...DHCP, state: "failing" }), "2"),
    /■ failing: it cannot write \/srv\/leases/,
  );
});
