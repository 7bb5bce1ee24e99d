import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseDelimited } from "../../lib/base/table_delimited.ts";
import { holdsAddresses } from "../../lib/map/eam_file.ts";
import { aggregateIpv4 } from "../../lib/ip/prefix.ts";
import { PROCEED } from "../../lib/xlat/counters.ts";
import { parseBindingFile } from "../../lib/xlat/softwire/binding_file.ts";
import { BindingTable, buildBindingTable } from "../../lib/xlat/softwire/binding_table.ts";
import { forAll } from "../support/property.ts";

const read = async (text) => (await parseBindingFile(text, "f")).map((binding) => ({ ...binding }));

test("bindings read the same as lines, tables, JSON and TOML", async () => {
  const base = 0x20010db8n << 96n;
  const expected = [
    { ipv6: base + 1n, ipv4: 0xc0000212, psid: 52, psidLength: 6, offset: 0 },
    { ipv6: base + 2n, ipv4: 0xc0000213, psid: 0, psidLength: 0, offset: 0 },
  ];
  for (
    const text of [
      "2001:db8::1,192.0.2.18,psid=52,psid-length=6\n2001:db8::2,192.0.2.19\n",
      "# Subscribers\n192.0.2.18 2001:DB8::1 PSID=0x34 psid_len=6 # first\n\n192.0.2.19/32 2001:db8::2/128",
      "ipv6,ipv4,psid,psid-length\n2001:db8::1,192.0.2.18,52,6\n2001:db8::2,192.0.2.19,,\n",
      "Export\nName;IPv4 address;B4;PSID length;PSID\na;192.0.2.18;2001:db8::1;6;52\nb;192.0.2.19;2001:db8::2;0;0\n",
      '[{"binding-ipv6info":"2001:db8::1","binding-ipv4-addr":"192.0.2.18","psid":52,"psid-len":6},{"ipv6":"2001:db8::2","ipv4":"192.0.2.19"}]',
      'bindings = ["2001:db8::1,192.0.2.18,psid=52,psid-length=6", "2001:db8::2,192.0.2.19"]',
    ]
  ) assert.deepEqual(await read(text), expected, text);
});

test("a table without quotes gives the rows that the CSV reader would", () => {
  const shape = { columns: { a: ["a"], b: ["b"] }, listKeys: ["a"], isData: holdsAddresses };
  const line = fc.oneof(
    { weight: 3, arbitrary: fc.constantFrom("10.0.0.1,::1", " 10.0.0.2 ,,x=1 # y,z", ",::2", "") },
    fc.constantFrom("a,b", "B, a", "a", "a,note", "title", "# note", "#,a,b"),
  );
  forAll(fc.tuple(fc.array(line, { maxLength: 5 }), fc.constantFrom(...",;\t| ")), ([lines, delimiter]) => {
    const text = lines.join("\n").replaceAll(",", delimiter);
    assert.deepEqual([...parseDelimited(text, "f", shape)], [...parseDelimited(`${text}\n# "`, "f", shape)]);
  });
});

test("a bad or contradictory binding is refused with its line", async () => {
  const first = "2001:db8::1,192.0.2.18,psid=1,psid-length=6\n";
  for (
    const [text, message] of [
      ["# none\n", /f holds no bindings/],
      [`${first}2001:db8::2,192.0.2.18,2,6`, /f line 2: .* is not a binding/],
      [`${first}2001:db8::2,192.0.2.18,psid=2`, /f line 2: .*both psid and psid-length/],
      [`${first}2001:db8::2,192.0.2.18,psid=64,psid-length=6`, /f line 2: PSID 64 does not fit/],
      [`${first}fe80::2,192.0.2.19`, /f line 2: "fe80::2" cannot be/],
      [
        `${first}2001:db8::2,192.0.2.18,psid=1,psid-length=6`,
        /f line 2: PSID 1 of 192.0.2.18 is already bound at f line 1/,
      ],
      [
        `${first}2001:db8::2,192.0.2.18,psid=2,psid-length=7`,
        /f line 2: 192.0.2.18 is shared in another way/,
      ],
    ]
  ) await assert.rejects(async () => buildBindingTable(await parseBindingFile(text, "f")), message);
  assert.equal(buildBindingTable(await parseBindingFile(first + first, "f")).count, 1);
});

test("the table finds exactly the bindings it was given, however sparse", () => {
  forAll(fc.uniqueArray(fc.nat(63), { minLength: 1 }), fc.constantFrom(0, 6), (keys, offset) => {
    const bindingOf = (key) => ({
      ipv6: BigInt(key + 1),
      ipv4: 0xc0000200 + (key >> 4),
      psid: key & 15,
      psidLength: 4,
      offset,
    });
    const table = new BindingTable(buildBindingTable(keys.map(bindingOf)).table);
    const found = new Int32Array(4);
    for (let key = 0; key < 64; key++) {
      const { ipv4, psid } = bindingOf(key);
      const port = (offset ? 1024 : 0) + (psid << (12 - offset)) + 1;
      assert.equal(
        table.locate(ipv4 | 0, port, found) === PROCEED && found[3],
        keys.includes(key) && key + 1,
      );
      assert.equal(table.psidOf(Int32Array.of(0, 0, 0, key + 1), ipv4 | 0), keys.includes(key) ? psid : -1);
      if (offset) assert.notEqual(table.locate(ipv4 | 0, port - 1024, found), PROCEED);
    }
  });
});

test("the routes hold exactly the bound addresses, in as few prefixes as can", () => {
  forAll(fc.subarray(Array.from({ length: 16 }, (_, host) => 0xc0000204 + host)), (addresses) => {
    const prefixes = aggregateIpv4(addresses);
    assert.deepEqual(
      prefixes.flatMap(({ address, length }) =>
        Array.from({ length: 2 ** (32 - length) }, (_, host) => address + host)
      ),
      addresses,
    );
    const parents = prefixes.map(({ address, length }) => `${address >>> (33 - length)}/${length}`);
    assert.equal(new Set(parents).size, parents.length);
  });
});
