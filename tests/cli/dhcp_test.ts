import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { natkit, scratch } from "../support/cli.ts";

const RULE = "2001:db8::/40,192.0.2.0/24,16";
const BODY = "0059000d001018c00002002820010db800005b00094020010db8ffff0000";
const MAP_T = `005f001e${BODY}`;
const dhcp = (line, input = undefined) => natkit(["dhcp", ...line.split(" ")], { input });

test("decode shows the rule as map-calc takes it, from arguments or stdin", () => {
  const shown = dhcp(`decode ${MAP_T}`);
  assert.match(
    shown.stdout,
    /^Option 95: map-t.*\n +Rule +2001:db8::\/40,192\.0\.2\.0\/24,16\n.*\/56 gets 252 ports.*\n +DMR/,
  );
  assert.deepEqual(dhcp(`decode ${BODY.match(/../g).join(" ")}`), shown);
  assert.deepEqual(dhcp("decode -", Buffer.from(`\ufeff${MAP_T}\r\n`, "utf16le")), shown);
  assert.match(dhcp("decode --option 159 06083400").stdout, /^Option 159[^]*52 \(0x34\)[^]*1232-1235/);
});

test("an invalid container is reported and the valid one still counts", () => {
  const { status, stdout, stderr } = dhcp(`decode --json 005e0000${MAP_T}`);
  const [invalid, valid] = JSON.parse(stdout).options;
  assert.deepEqual([status, invalid], [1, { code: 94, error: "map-e needs a rule (option 89)" }]);
  assert.equal(valid.rules[0].rule, RULE);
  assert.match(stderr, /option 94 is invalid/);
  const calculated = natkit(["map-calc", "--dhcp", `005e0000${MAP_T}`, "--field", "psid", "192.0.2.18:1232"]);
  assert.deepEqual([calculated.status, calculated.stdout], [0, "52\n"]);
  assert.match(calculated.stderr, /warning: --dhcp: option 94/);
});

test("encode writes the option whole, or its body in a server's configuration", () => {
  using work = scratch();
  const encode = `encode --type map-t --dmr 2001:db8:ffff::/64 --rules ${work.file("rules", RULE)}`;
  assert.equal(dhcp(encode).stdout, `${MAP_T}\n`);
  assert.deepEqual(JSON.parse(dhcp(`${encode} --json`).stdout), { code: 95, hex: MAP_T, body: BODY });
  assert.deepEqual(JSON.parse(dhcp(`${encode} --format kea`).stdout), {
    "option-data": [{ space: "dhcp6", code: 95, "csv-format": false, data: BODY }],
  });
  assert.equal(
    dhcp(`${encode} --format dnsmasq`).stdout,
    `dhcp-option=option6:95,${BODY.match(/../g).join(":")}\n`,
  );
  assert.equal(
    dhcp("encode --type port-params --offset 6 --psid-length 8 --psid 52").stdout,
    "9f0406083400\n",
  );
});

test("wrong usage exits with 2 and names the flag", () => {
  for (
    const [line, cause] of [
      [`encode --rule ${RULE}`, /--type is missing/],
      [`encode --type map-t --rule ${RULE}`, /--dmr is missing/],
      [`encode --type map-t --rule ${RULE} --dmr 64:ff9b::/96 --br ::1`, /--br has no place in map-t/],
      [`encode --type lw4o6 --rule ${RULE} --br ::1`, /--rule: an lw4o6 binding/],
      [
        `encode --type map-e ${`--rule ${RULE} `.repeat(30)}--br ::1 --format dnsmasq`,
        /dnsmasq reads at most/,
      ],
      ["encode --type port-params --psid-length 4 --psid 16", /does not fit in 4 bits/],
      [`decode ${MAP_T.slice(0, -2)}`, /claims 30 bytes, but has 29/],
    ]
  ) {
    const { status, stdout, stderr } = dhcp(line);
    assert.deepEqual([status, stdout], [2, ""], line);
    assert.match(stderr, cause);
  }
});
