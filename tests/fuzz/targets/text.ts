// What every file format shares: encodings, line streams and tables.
import assert from "node:assert/strict";
import { closeSync, openSync } from "node:fs";
import { readLines } from "../../../lib/base/lines.ts";
import { parseTable } from "../../../lib/base/table.ts";
import { decodeText, printable } from "../../../lib/base/text.ts";
import { refusal } from "../engine.ts";
import { savedAs } from "../mutate_text.ts";
import { memoryFile } from "../memory_file.ts";

const SHAPE = {
  columns: { ipv4: ["ipv4", "v4"], ipv6: ["ipv6", "v6"], offset: ["offset"] },
  listKeys: ["rows"],
  isData: (line) => /\d\.\d|\d:/.test(line),
};
const TABLES = [
  "ipv4,ipv6,offset\n192.0.2.1,2001:db8::1,6\n192.0.2.2,2001:db8::2,\n",
  "# Mappings\n192.0.2.1,2001:db8::1\n192.0.2.0/28,2001:db8::/124\n",
  "192.0.2.1=2001:db8::1 # a note\n",
  'Title\n\n#;IPv4 (address);V6;Notes\n1;192.0.2.1;2001:db8::1;"a ""b""\nc"\n',
  "```\nipv4\tipv6\n192.0.2.1\t2001:db8::1\n```\n",
  '{"offset": 6, "rows": [\n{"ipv4": "192.0.2.1", "v6": "2001:db8::1"},\n["192.0.2.2", null]]}',
  '{"ipv4": "192.0.2.1"}\n{"ipv4": "192.0.2.2", "offset": 4}\n',
  'offset = 6\n[[rows]]\nipv4 = "192.0.2.1"\nipv6 = "2001:db8::1"\n',
];

const rowsOf = async (text) => [...await parseTable(text, "f", SHAPE)];

export const targets = [{
  name: "encodings",
  seeds: ["prefix = '64:ff9b::/96'\n# café\n", "a,b\n1,2\n"],
  rejected: ["ambiguous"],
  quickInputs: 5000,
  start() {
    this.file = memoryFile();
    return (text, random) => {
      const bytes = savedAs(text, random);
      const decoded = decodeText(bytes);
      assert.doesNotMatch(printable(decoded), /\p{Cc}/u);
      // Without a BOM, UTF-16 shows only by a first character of one byte.
      if (!/^[ -~][^\0]/.test(text) || text.includes("\r")) return "ambiguous";
      assert.equal(decoded, text.toWellFormed());
      if (!random.oneIn(16)) return "decoded";
      const descriptor = openSync(this.file.holding(bytes), "r");
      const streamed = [...readLines(descriptor, "f", Infinity)].flatMap(({ lines }) => lines);
      closeSync(descriptor);
      assert.deepEqual(streamed, decoded.replace(/\n$/, "").split("\n"));
      return "streamed";
    };
  },
  stop() {
    this.file.close();
  },
}, {
  name: "tables",
  seeds: TABLES,
  dictionary: ["sep=;\n", "rows", "ipv4", "ofset", "//", "[rows]", "1979-05-27"],
  rejected: ["refused"],
  longest: 2000,
  quickInputs: 8000,
  async run(saved, random) {
    const text = saved.replace(/\r\n?/g, "\n");
    const rows = await rowsOf(text).catch((error) =>
      refusal(() => {
        assert.match(error.message, /^f( line \d+| item \d+)?: /);
        throw error;
      })
    );
    if (rows === "refused") return rows;
    const lineCount = text.split("\n").length;
    for (const { origin, cells, unnamed } of rows) {
      assert.ok(
        Number(/^f (?:line (\d+)|item \d+)$/.exec(origin)[1] ?? 1) <= lineCount,
        origin,
      );
      assert.ok([...Object.values(cells), ...unnamed].every((cell) => typeof cell === "string"));
    }
    if (/["[{]/.test(text) || !text.isWellFormed() || !random.oneIn(3)) return "read";
    // A quote anywhere sends the text through the CSV package.
    assert.deepEqual(await rowsOf(`${text}\n# "`), rows);
    return "read both ways";
  },
}];
