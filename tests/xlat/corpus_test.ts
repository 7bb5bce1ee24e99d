// Cases from the graybox suite of Jool (NIC Mexico), read from NATKIT_CORPUS.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createSiitTranslator } from "../../mod.ts";
import { CORPUS, testNeeding } from "../support/needs.ts";

const BASE = {
  prefix: "2001:db8:100::/40",
  eam: ["1.0.0.0/24=2001:db8:3::/120", "10.0.0.0/24=2001:db8:2::/120"],
  ipv4Addr: "198.51.100.1",
  ipv6Addr: "2001:db8:1c0:2:1::",
  icmpSource: ["203.0.113.8"],
};

/** Where natkit's default is not Jool's choice, and the option that makes the same choice. */
const OTHER_CHOICE = {
  // RFC 7915 section 4.5 offers both dropping and computing a zero UDP checksum. natkit computes it.
  "eat1.pkt": { udpZeroChecksum: "drop" },
};

// Sections 4.5 and 5.5 make DCCP checksums optional. Jool leaves them; natkit updates them, so these
// offsets differ. transport_test.ts checks the value.
const DCCP_CHECKSUM = { "fat1.pkt": [46, 47], "fbt1.pkt": [26, 27] };

const read = (name) => new Uint8Array(readFileSync(join(CORPUS, "siit", name)));

function optionsOf(flags) {
  const camelCase = (name) => name.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
  return Object.fromEntries(
    [...flags.matchAll(/--(\S+) (\d+)/g)].map(([, name, value]) => [camelCase(name), +value]),
  );
}

testNeeding(["corpus"], "every case of the SIIT corpus gives its expected packets", () => {
  const rows = new TextDecoder().decode(read("cases.tsv")).split("\n").slice(1).filter(Boolean);
  assert.ok(rows.length >= 55);
  const wrong = rows.map((row) => row.split("\t")).filter(([input, expected, ignored, flags]) => {
    const offsets = ignored.split(",").filter(Boolean).map(Number).concat(DCCP_CHECKSUM[input] ?? []);
    const masked = (packet) => packet.map((byte, offset) => offsets.includes(offset) ? 0 : byte).toHex();
    const translator = createSiitTranslator({ ...BASE, ...optionsOf(flags), ...OTHER_CHOICE[input] });
    return translator.translate(read(input)).packets.map(masked).join() !==
      expected.split(",").map(read).map(masked).join();
  });
  assert.deepEqual(wrong.map(([input]) => input), []);
});
