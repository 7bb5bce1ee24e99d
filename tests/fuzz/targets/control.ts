// What every service listens to: its control socket and its metrics port.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { answerLine } from "../../../lib/service/control_server.ts";
import { listerOf } from "../../../lib/service/listing.ts";
import { respond } from "../../../lib/service/metrics_server.ts";
import { COLUMNS, TABLE_NAMES } from "../../../lib/service/tables.ts";

const CELLS = {
  text: ["tcp", "Alice\x1b", ""],
  number: [0, 7, null],
  address: ["192.0.2.1:80", "[2001:db8::1]:443", ["2001:db8::/48", "192.0.2.0/24"]],
};
const rowsOf = (table) =>
  [0, 1, 2].map((row) =>
    Object.fromEntries(Object.entries(COLUMNS[table]).map(([column, type]) => [column, CELLS[type][row]]))
  );
const tables = Object.fromEntries(TABLE_NAMES.map((table) => [table, listerOf(() => rowsOf(table))]));
const handlers = { snapshot: () => ({ status: {} }), tables: () => tables };
const list = (table, more) => JSON.stringify({ version: 1, command: "list", table, limit: 2, ...more });
const REFUSALS = /^(unknown command|it has no such|the limit|an offset|the filter|descending|only the first)/;

export const targets = [{
  name: "socket",
  seeds: [
    '{"version":1,"command":"status"}',
    list("sessions", { filter: "tcp 192.0.2. :80 2001:db8: [2001:db8::1]:443 2001:db8::/32:443", offset: 1 }),
    ...TABLE_NAMES.map((table) =>
      list(table, {
        filter: "192.0.2.0/24",
        sort: Object.keys(COLUMNS[table])[1],
        descending: true,
        cursor: 0,
      })
    ),
  ],
  rejected: ["not JSON"],
  longest: 4096,
  quickInputs: 10_000,
  async run(request) {
    const line = await answerLine(`${request}\n`, handlers, new AbortController().signal);
    assert.equal(line.indexOf("\n"), line.length - 1);
    const { version, error, status, rows, total } = JSON.parse(line);
    assert.equal(version, 1);
    if (status) return "status";
    if (rows) return assert.ok(rows.length <= total && total === 3) ?? "page";
    if (REFUSALS.test(error)) return "refused";
    assert.throws(() => JSON.parse(request), SyntaxError, error);
    return "not JSON";
  },
}, {
  name: "metrics",
  seeds: [
    "GET /metrics HTTP/1.1\r\nHost: localhost:9100\r\nAccept: text/plain\r\n\r\n",
    "HEAD /metrics?name[]=up HTTP/1.0\n\n",
    "POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nab",
  ],
  dictionary: ["GET", "HEAD", "HTTP/2.0", "http://localhost", "?"],
  rejected: ["400"],
  async run(request) {
    const response = await respond(request, "text/plain", () => Promise.resolve("é 1\n"));
    const [, status, length, body] =
      /^HTTP\/1\.1 (\d+) [\w ]+\r\nContent-Type: .+\r\nContent-Length: (\d+)\r\n(?:.+\r\n)+\r\n([^]*)$/.exec(
        response,
      );
    assert.ok(Buffer.byteLength(body) === Number(length) || (body === "" && request.startsWith("HEAD ")));
    return status;
  },
}];
