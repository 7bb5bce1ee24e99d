import assert from "node:assert/strict";
import { test } from "node:test";
import { policyOf, POOL, SHARED } from "./fixture.ts";

test("settings that make no sense are refused with their cause", async () => {
  const lw4o6 = "--type lw4o6 --br 2001:db8:ffff::1";
  const cases = [
    ["", /nothing to serve/],
    ["--prefix-pool 2001:db8::/40", /needs the length of each delegated prefix, from 40 to 72/],
    ["--prefix-pool fe80::/40,length=56", /routers do not forward/],
    ["--prefix-pool fe00::/8,length=16", /routers do not forward/],
    [`${POOL} --dns 2001:db8::53 --dns ff02::1`, /--dns: no server can/],
    [`${POOL} --prefix-pool 2001:db8::/32,length=48`, /overlaps 2001:db8::\/54/],
    [`${POOL},link=eth9`, /eth9 is not a served interface/],
    ["--shared-pool 192.0.2.0/24", /needs a psid-length/],
    ["--shared-pool 192.0.2.0/24,psid-length=12,offset=6", /16/],
    ["--address-pool 169.253.0.1-169.255.0.0", /routers do not forward/],
    ["--type lw4o6 --br fe80::1", /--br: fe80::1 cannot be a BR/],
    ["--type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --dmr 2001:db8::/50", /--dmr: /],
    [`${SHARED} --dhcp4o6-server ::`, /--dhcp4o6-server: no server can/],
    [`${SHARED} --server-id 0.0.0.0`, /--server-id: no server can/],
    ["--address-pool 2001:db8::/64", /not IPv4/],
    [`${SHARED} --address-pool 192.0.2.2`, /--address-pool: the pool overlaps that of --shared-pool/],
    [`${SHARED} --reserved-ports 0-65535`, /every port set has a reserved port/],
    [`${SHARED} --reserved-ports 9-1`, /not a range of ports/],
    [`${SHARED} --route-prefixes`, /route-prefixes has no use without --prefix-pool/],
    [`${POOL} --bind-prefix 2001:db8::/40`, /bind-prefix has no use/],
    [`${POOL} --server-id 192.0.2.1`, /server-id has no use/],
    [`${POOL} --reserved-ports none`, /reserved-ports has no use/],
    [`${POOL} --rule 2001:db8::/40,192.0.2.0/24,16`, /rule has no use without --type/],
    ["--type map-t --rule 2001:db8::/40,192.0.2.0/24,16", /map-t needs a DMR/],
    [`${lw4o6} --rule 2001:db8::/40,192.0.2.0/24,16`, /an lw4o6 binding has one IPv4 address/],
    [`${lw4o6} --rule 2001:db8::/56,192.0.2.1/32,0`, /in no delegated prefix/],
    [
      `${POOL} ${lw4o6} --rule 2001:db8::/64,192.0.2.1/32,0 --rule 2001:db8:0:1::/64,192.0.2.2/32,0`,
      /the second for/,
    ],
    [`${POOL} ${SHARED} ${lw4o6} --rule 2001:db8::/56,192.0.2.2/32,0`, /gives out addresses of the pool/],
    [`${SHARED} --type map-e --br 2001:db8::1 --rule 2001:db8::/40,192.0.2.0/24,16`, /addresses of the pool/],
    ...["", ",psid-length=2,psid=1", ",psid-length=3,psid=2"].map((ports) => [
      `${POOL} ${lw4o6} --rule 2001:db8::/56,192.0.2.1/32,0,psid-length=2,psid=1 --rule 2001:db8:0:100::/56,192.0.2.1/32,0${ports}`,
      /clashes with another/,
    ]),
  ];
  for (const [flags, cause] of cases) await assert.rejects(async () => await policyOf(flags), cause, flags);
});
