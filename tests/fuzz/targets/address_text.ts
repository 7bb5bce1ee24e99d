// Addresses, prefixes and the other one-line values built from them. What is read must be written back.
import assert from "node:assert/strict";
import { isIP } from "node:net";
import { formatAddressRange, parseAddressRange } from "../../../lib/ip/address_range.ts";
import {
  familyOf,
  formatAddress,
  formatEndpoint,
  parseEndpoint,
  tryParseAddress,
} from "../../../lib/ip/endpoint.ts";
import { formatPrefix, parsePrefix } from "../../../lib/ip/prefix.ts";
import { formatEam, parseEam } from "../../../lib/map/eam.ts";
import { parseTranslationPrefix } from "../../../lib/map/rfc6052.ts";
import { formatSharedPrefix, parseSharedPrefix } from "../../../lib/map/suffix.ts";
import { refusal } from "../engine.ts";

const FORMS = [
  [parsePrefix, formatPrefix, [
    "0.0.0.0/0",
    "192.0.2.0/24",
    "192.0.2.1",
    "2001:db8::/32",
    "::ffff:10.0.0.0/104",
  ]],
  [parseEndpoint, formatEndpoint, ["192.0.2.1:3478", "[2001:db8::1]:53"]],
  [parseAddressRange, formatAddressRange, ["10.0.0.1-10.0.0.200", "2001:db8::1-2001:db8::ffff"]],
  [parseTranslationPrefix, formatPrefix, ["64:ff9b::/96", "2001:db8:100::/40"]],
  [parseEam, formatEam, ["192.0.2.10=2001:db8:6::10", "2001:db8:7::/64 = 10.0.0.0/8"]],
  [parseSharedPrefix, formatSharedPrefix, ["192.0.2.0/24,128", "192.0.2.1 ratio=4"]],
];

export const targets = [{
  name: "address",
  seeds: [
    "192.0.2.1",
    "255.0.10.99",
    "::",
    "2001:db8::1",
    "1:2:3:4:5:6:7:8",
    "::FFFF:192.0.2.1",
    "1:0:0:2::3:0",
  ],
  longest: 256,
  rejected: ["refused"],
  run(text) {
    const address = tryParseAddress(text);
    // The runtime's parser also takes a zone.
    assert.equal(address === undefined ? 0 : familyOf(address), text.includes("%") ? 0 : isIP(text));
    if (address === undefined) return "refused";
    assert.equal(tryParseAddress(formatAddress(address)), address);
    return "accepted";
  },
}, {
  name: "values",
  seeds: FORMS.flatMap(([, , seeds]) => seeds),
  longest: 256,
  rejected: ["refused"],
  quickInputs: 20_000,
  run(text, random) {
    const [parse, format] = random.oneIn(8) ? random.pick(FORMS) : FORMS[formOf(text, random)];
    let value;
    if (refusal(() => void (value = parse(text))) === "refused") return "refused";
    assert.equal(format(parse(format(value))), format(value));
    return parse.name;
  },
}];

/** Which of `FORMS` the text most looks like. */
function formOf(text, random) {
  const index = [/,|ratio/, /=/, /-/, /\]|\.\d+:/].findIndex((sign) => sign.test(text));
  return [5, 4, 2, 1][index] ?? (text.includes(":") && random.oneIn(2) ? 3 : 0);
}
