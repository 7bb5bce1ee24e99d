import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv4, formatIpv6 } from "../../lib/ip/address.ts";
import { tryParseAddress } from "../../lib/ip/endpoint.ts";
import { contains, formatPrefix, ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { EmbeddingPrefix } from "../../lib/map/rfc6052.ts";
import { neutralAddress } from "../../lib/xlat/clat/addresses.ts";
import { chooseHome, chooseIpv4, findNativeIpv4 } from "../../lib/xlat/clat/network.ts";
import { bytesOf } from "../lab/clat.ts";
import { pcap, readRawPcap } from "../support/captures.ts";
import { natkit, scratch } from "../support/cli.ts";
import { checksum, comparable, concat, ipv4, ipv6, udp } from "../support/packets.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

test("the chosen address leaves a transport checksum as it is", () => {
  forAll(
    anyIpv6,
    fc.constantFrom(64, 80, 104),
    anyIpv6,
    fc.constantFrom(32, 96),
    anyIpv4,
    anyIpv6,
    (own, ownLength, far, length, remote, random) => {
      const [subnet, prefix] = [ipv6Prefix(own, ownLength), ipv6Prefix(far, length)];
      const address = neutralAddress(subnet, prefix, 0xc0000004, random);
      assert.ok(contains(subnet, ipv6Prefix(address, 128)));
      const sum = (...addresses) => checksum(concat(...addresses.map(bytesOf))) % 0xffff;
      assert.equal(
        sum(formatIpv6(address), formatIpv6(new EmbeddingPrefix(prefix).embed(remote))),
        sum("192.0.0.4", formatIpv4(remote)),
      );
    },
  );
});

const [ETH, LAN, VPN] = [1, 2, 3].map((index) => ({ index, isUp: true, isBareIp: index === 3 }));

/** Addresses are `[link, "address/length", flags]`. */
const network = (addresses, defaults = []) => ({
  links: [ETH, LAN, VPN],
  addresses: addresses.map(([{ index }, text, flags = 0]) => {
    const [address, length] = [tryParseAddress(text.split("/")[0]), Number(text.split("/")[1])];
    return {
      device: index,
      address,
      flags,
      subnet: (text.includes(":") ? ipv6Prefix : ipv4Prefix)(address, length),
    };
  }),
  ipv4Defaults: defaults.map(({ index }) => ({ table: 254, hops: [{ device: index }] })),
});

test("the address comes from the best subnet", () => {
  const ranking = [
    [[ETH, "2001:db8:1::5/48"], "2001:db8:1::/64"],
    [[ETH, "2001:db8:2::5/128"], "2001:db8:2::/64"],
    [[ETH, "fd00::5/64"], "fd00::/64"],
    [[ETH, "2001:db8:3::5/64", 0x20], "2001:db8:3::/64"],
    [[LAN, "2001:db8:4::1/64"], "2001:db8:4::/64"],
  ];
  const useless = [[ETH, "fe80::5/64"], [ETH, "2001:db8:5::1/127"], [ETH, "2001:db8:6::5/64", 0x08], [
    LAN,
    "fd01::1/64",
  ]];
  ranking.forEach(([, expected], best) => {
    const addresses = ranking.slice(best).map(([address]) => address).reverse();
    assert.equal(formatPrefix(chooseHome(network([...useless, ...addresses]), ETH).subnet), expected);
  });
  assert.equal(chooseHome(network(useless), ETH), undefined);
});

test("neither a VPN nor a link-local address is native IPv4", () => {
  assert.equal(findNativeIpv4(network([[LAN, "10.0.0.2/24"]], [LAN]), ETH), LAN);
  assert.equal(findNativeIpv4(network([[LAN, "10.0.0.2/24"]]), ETH), undefined);
  assert.equal(
    findNativeIpv4(network([[ETH, "169.254.1.1/16"], [VPN, "10.8.0.2/24"]], [ETH, VPN]), ETH),
    undefined,
  );
  assert.equal(findNativeIpv4(network([[VPN, "10.8.0.2/24"]], [VPN]), VPN), VPN);
});

test("of two devices with one IPv4 address, the later gives way", () => {
  const both = network([[ETH, "192.0.0.4/32"], [LAN, "192.0.0.4/32"]]);
  assert.deepEqual([ETH, LAN].map(({ index }) => formatIpv4(chooseIpv4(both, index, 0xc0000004))), [
    "192.0.0.4",
    "192.0.0.5",
  ]);
  assert.equal(
    chooseIpv4(network([1, 2, 3, 4, 5, 6].map((host) => [ETH, `192.0.0.${host}/32`])), 2),
    undefined,
  );
});

test("a capture is translated both ways, given a prefix and an address", () => {
  using files = scratch();
  const [out4, out6] = [{ from: "192.0.0.4", to: "198.51.100.2" }, {
    from: "2001:db8:6::464",
    to: "2001:db8:64::c633:6402",
  }];
  const back = ({ from, to }) => ({ from: to, to: from });
  const input = files.file("in.pcap", pcap([ipv4(out4, udp()), ipv6(back(out6), udp())]));
  const args = [
    "xlat",
    "clat",
    "--read",
    input,
    "--write",
    files.file("out.pcap"),
    "--prefix",
    "2001:db8:64::/96",
  ];
  assert.equal(natkit([...args, "--ipv6-addr", out6.from, "--tos", "8"]).status, 0);
  const changed = { ttl: 63, tos: 8 };
  assert.deepEqual(
    readRawPcap(readFileSync(files.file("out.pcap"))).map(({ packet }) => comparable(packet)),
    [ipv6({ ...out6, ...changed }, udp()), ipv4({ ...back(out4), ...changed }, udp())].map(comparable),
  );
  for (
    const [more, problem] of [
      [[], /Give both --prefix and --ipv6-addr/],
      [["--ipv6-addr", "2001:db8:64::1"], /inside the NAT64's prefix/],
      [["--ipv4-addr", "192.0.0.8"], /own errors/],
      [["--uplink", "natkit0"], /own device/],
    ]
  ) {
    const { status, stderr } = natkit([...args, ...more]);
    assert.equal(status, 2);
    assert.match(stderr, problem);
  }
});
