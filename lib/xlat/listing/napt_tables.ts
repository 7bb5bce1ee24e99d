// The port-translation table as an operator sees it. Nothing here changes it.
import { Records } from "../../base/shared_records.ts";
import { formatEndpoint } from "../../ip/endpoint.ts";
import { TCP } from "../../ip/protocol.ts";
import { monotonicNow } from "../../os/clock.ts";
import { listerOf, type Pace, type Tables } from "../../service/listing.ts";
import type { PortsRow } from "../../service/tables.ts";
import {
  Binding,
  INSIDE,
  INSIDE_PORT,
  OUTSIDE,
  OUTSIDE_PORT,
  Pin,
  readKey,
  REMOTE,
  REMOTE_PORT,
  Session,
  TICKS_PER_SECOND,
  ticksOf,
} from "../napt/layout.ts";
import { protocolName } from "../napt/policy.ts";
import { PortList } from "../napt/pool.ts";
import type { Napt } from "../napt/table.ts";
import { STATE_MASK, TcpState } from "../napt/tcp_state.ts";
import {
  type Reader,
  type RecordColumn,
  type RecordColumns,
  searchRecords,
  visitRecords,
} from "./record_search.ts";

const PARTS_OF_PORT_SET = 64;
const IPV4_MAPPED = 0xffff;

/** A column that holds one of a few words, by a small number in the record. */
function wordColumn<Word extends string | null>(
  names: readonly Word[],
  code: Reader<number>,
): RecordColumn<Word> {
  const sorted = names.map((name) => name ?? "").sort();
  const order = names.map((name) => sorted.indexOf(name ?? ""));
  return {
    cell: (words, at) => names[code(words, at)],
    ranks: [(words, at) => order[code(words, at)]],
    test(term) {
      const hits = names.map((name) => name !== null && term.matchesText(name));
      return hits.includes(true) ? (words, at) => hits[code(words, at)] : undefined;
    },
  };
}

function ipv4Column(end: "outside" | "remote", address: number, port: number): RecordColumn<string> {
  return {
    cell: (words, at) => formatEndpoint(readKey(words, at)[end]),
    ranks: [(words, at) => (words[at + address] >>> 0) * 0x10000 + (words[at + port] & 0xffff)],
    test: (term) => (words, at) =>
      term.matchesAddress(0, 0, IPV4_MAPPED, words[at + address], words[at + port] & 0xffff),
  };
}

const numberColumn = (value: Reader<number>): RecordColumn<number> => ({ cell: value, ranks: [value] });

const protocolOf: Reader<number> = (words, at) => words[at + OUTSIDE_PORT] >> 16 & 0xff;

const KEY_COLUMNS = {
  protocol: wordColumn(Array.from({ length: 256 }, (_, protocol) => protocolName(protocol)), protocolOf),
  inside: {
    cell: (words, at) => formatEndpoint(readKey(words, at).inside),
    // The port word follows the address.
    ranks: [-1, -1, -1, -1, 0xffff].map((mask, word) => (words, at) =>
      (words[at + INSIDE + word] & mask) >>> 0
    ),
    test: (term) => (words, at) => {
      const address = at + INSIDE;
      const port = words[at + INSIDE_PORT] & 0xffff;
      return term.matchesAddress(
        words[address],
        words[address + 1],
        words[address + 2],
        words[address + 3],
        port,
      );
    },
  } satisfies RecordColumn<string>,
  outside: ipv4Column("outside", OUTSIDE, OUTSIDE_PORT),
};

const STATE_NAMES = Object.keys(TcpState).map((name) => name.replace(/[A-Z]/, "-$&").toLowerCase());

function sessionColumns(now: number): RecordColumns<"sessions"> {
  return {
    ...KEY_COLUMNS,
    remote: ipv4Column("remote", REMOTE, REMOTE_PORT),
    state: wordColumn(
      [null, ...STATE_NAMES],
      (words, at) => protocolOf(words, at) === TCP ? 1 + (words[at + Session.state] & STATE_MASK) : 0,
    ),
    secondsLeft: numberColumn((words, at) =>
      Math.max(0, Math.floor(((words[at + Session.expires] - now) | 0) / TICKS_PER_SECOND))
    ),
  };
}

const BINDING_COLUMNS: RecordColumns<"bindings"> = {
  ...KEY_COLUMNS,
  kind: wordColumn(["dynamic", "static", "pcp"], (words, at) => {
    const pin = words[at + Binding.pin];
    return pin === Pin.none ? 0 : pin === Pin.static ? 1 : 2;
  }),
  sessions: numberColumn((words, at) => words[at + Binding.sessions]),
};

export function naptTables({ memory: { records, control } }: Napt): Tables {
  return {
    sessions: (request, pace) =>
      searchRecords(
        { records: new Records(records.sessions), control },
        sessionColumns(ticksOf(monotonicNow())),
        request,
        pace,
      ),
    bindings: (request, pace) =>
      searchRecords({ records: new Records(records.bindings), control }, BINDING_COLUMNS, request, pace),
  };
}

/** For a customer's router, whose pool is one prefix. */
export function portSetTable(napt: Napt): Tables {
  return { ports: listerOf<"ports">((pace) => readOccupancy(napt, pace)) };
}

async function readOccupancy({ policy, memory }: Napt, pace: Pace): Promise<PortsRow[]> {
  const [{ prefix, ranges }] = policy.pool;
  const { ports } = new PortList(ranges);
  // A power of two, as the ranges of a port set are, so that parts and ranges end together.
  const size = 2 ** Math.max(0, Math.ceil(Math.log2(ports.length / PARTS_OF_PORT_SET)));
  const rowOfPort = new Int8Array(0x10000).fill(-1);
  const rows = Array.from({ length: Math.ceil(ports.length / size) }, (_, row) => {
    const own = ports.subarray(row * size, (row + 1) * size);
    for (const port of own) rowOfPort[port] = row;
    const count = own.length * 2 ** (32 - prefix.length);
    return { firstPort: own[0], lastPort: own[own.length - 1], ports: count, tcp: 0, udp: 0, icmp: 0 };
  });
  const bindings = new Records(memory.records.bindings);
  const { words } = bindings;
  await visitRecords(bindings, pace, (binding) => {
    const row = rowOfPort[words[binding + OUTSIDE_PORT] & 0xffff];
    if (row >= 0) rows[row][protocolName(protocolOf(words, binding)) as "tcp" | "udp" | "icmp"]++;
  });
  return rows;
}
