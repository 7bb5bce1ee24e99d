// The files that translators read: tayga.conf, its map-file, dynamic.map, lw4o6 bindings and saved sessions.
import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { NatkitError } from "../../../lib/base/errors.ts";
import { ipv6ToWords } from "../../../lib/ip/address.ts";
import { parseIpv4Prefix } from "../../../lib/ip/prefix.ts";
import { Session, ticksOf } from "../../../lib/xlat/napt/layout.ts";
import { Pool } from "../../../lib/xlat/napt/pool.ts";
import {
  checkSavedSessions,
  encodeSessions,
  restoreSessions,
} from "../../../lib/xlat/napt/saved_sessions.ts";
import { parseBindingFile } from "../../../lib/xlat/softwire/binding_file.ts";
import { BindingTable, buildBindingTable } from "../../../lib/xlat/softwire/binding_table.ts";
import { formatTaygaConf, parseMapFile, parseTaygaConf } from "../../../lib/xlat/tayga/conf.ts";
import { formatDynamicMap, parseDynamicMap } from "../../../lib/xlat/tayga/dynamic_map.ts";
import { allocateLeases, LeaseTable } from "../../../lib/xlat/tayga/leases.ts";
import { combineMaps, completeConf } from "../../../lib/xlat/tayga/settings.ts";
import { HOST, Nat, POOL, SYN } from "../../nat64/fixture.ts";
import { concat, echo, tcp } from "../../support/packets.ts";
import { refusal } from "../engine.ts";

const NEEDED = "tun-device nat64\nipv4-addr 192.168.255.1\n";

const taygaConf = {
  name: "tayga-conf",
  seeds: [
    `${NEEDED}prefix 64:ff9b::/96 # well known\ndynamic-pool 192.168.255.0/24\ndata-dir /var/lib/tayga\n`,
    `${NEEDED}ipv6-addr 2001:db8::2\nmap 192.0.2.0/25 2001:db8:7::/121\nmap-file maps\nlog drop dyn\n`,
    `${NEEDED}prefix ff9b:db8::/40\n`,
    `${NEEDED}PREFIX 2001:db8::/40\ntun-up yes\ntun-ip 2001:db8::1/64\ntun-route 10.0.0.0/8\nworkers 0\n`,
  ],
  dictionary: [
    "\nofflink-mtu 1400\n",
    "\nudp-cksum-mode fwd\n",
    "\nwkpf-strict no\n",
    "\nstrict-frag-hdr on\n",
    "#",
  ],
  longest: 400,
  rejected: ["refused"],
  quickInputs: 8000,
  run(text) {
    let given;
    if (refusal(() => void (given = parseTaygaConf(text, "/f"))) === "refused") return "refused";
    const outcome = refusal(() => {
      const conf = completeConf(given, "/f", 2);
      combineMaps(conf, []);
      const printed = formatTaygaConf(conf);
      assert.doesNotThrow(() => assert.equal(formatTaygaConf(parseTaygaConf(printed, "/f")), printed));
    });
    return outcome === "refused" ? "incomplete" : outcome;
  },
};

const mapFile = {
  name: "map-file",
  seeds: [
    "map 192.0.2.10 2001:db8:6::10 # web\n\nMAP\t192.0.2.128/25 2001:db8:7::/121\n",
    "10.0.0.1 3fff::1",
  ],
  longest: 300,
  rejected: ["refused"],
  quickInputs: 10_000,
  run: (text) =>
    refusal(() => {
      const maps = parseMapFile(text, "f");
      assert.equal(maps.length, text.split("\n").filter((line) => /^\s*[^\s#]/.test(line)).length);
      for (const { ipv4, ipv6 } of maps) assert.ok(32 - ipv4.length <= 128 - ipv6.length);
    }),
};

const dynamicMap = {
  name: "dynamic-map",
  seeds: [
    "### Kept\n192.168.255.7\t2001:db8::7\t1700000000\n192.168.255.200 2001:db8::8 0\n",
    "192.168.255.9 ::9 1",
  ],
  longest: 300,
  rejected: ["none"],
  quickInputs: 15_000,
  start() {
    const pool = parseIpv4Prefix("192.168.255.0/24");
    let table;
    let files = 0;
    return (text) => {
      if (files++ % 2000 === 0) table = new LeaseTable(allocateLeases(pool), () => false);
      const { leases, badLines } = parseDynamicMap(text);
      assert.deepEqual(parseDynamicMap(formatDynamicMap(leases)), { leases, badLines: [] });
      for (const lease of leases) table.restore(lease);
      assert.ok(table.count < 256);
      return leases.length === 0 ? "none" : badLines.length > 0 ? "some" : "all";
    };
  },
};

const bindings = {
  name: "bindings",
  seeds: [
    "2001:db8::1,192.0.2.18,psid=52,psid-length=6\n2001:db8:77::1,192.0.2.19\n",
    "# Two\n192.0.2.18 2001:db8::1 psid=1 psid-length=4 offset=6\n",
    "ipv6,ipv4,psid,psid-length\n2001:db8::1,192.0.2.18,52,6\n2001:db8::2,192.0.2.18,53,6\n",
    'B4;IPv4;PSID;psid_length\n"2001:db8::1/128";192.0.2.18/32;0x34;6,0\n',
    '[{"ipv6":"2001:db8::1","ipv4":"192.0.2.18","psid":1,"psid-length":1}]',
    '[[binding]]\nipv6 = "2001:db8::1"\nipv4 = "192.0.2.18"\n',
  ],
  longest: 300,
  rejected: ["refused"],
  leastAccepted: 0.05,
  quickInputs: 4000,
  async run(text) {
    let parsed, built;
    try {
      built = buildBindingTable(parsed = await parseBindingFile(text, "f"));
    } catch (error) {
      if (error instanceof NatkitError && /\bf\b/.test(error.message)) return "refused";
      throw error;
    }
    const table = new BindingTable(built.table);
    for (const { ipv4, ipv6 } of parsed) assert.ok(table.psidOf(ipv6ToWords(ipv6), ipv4 | 0) >= 0);
    return "accepted";
  },
};

const [HEADER_BYTES, SESSION_BYTES] = [12, 48];
const OPTIONS = { maxSessions: 6, bind: [`udp,[${HOST}]:53,${POOL}:53`] };
const clocksOf = (nat) => ({ now: ticksOf(nat.now), unixSeconds: 1_700_000_000 });

const sessions = {
  name: "sessions",
  seeds() {
    const nat = new Nat(OPTIONS);
    return [[{}], [{ serverPort: 1 }], [{ port: 53 }], [{}, tcp([], { flags: SYN })], [{}, echo()]].map(
      (flow) => {
        nat.open(...flow);
        return encodeSessions(nat.store, clocksOf(nat));
      },
    );
  },
  mutations: [(file, random) => {
    const at = HEADER_BYTES + SESSION_BYTES * random.below(file.length / SESSION_BYTES - 1);
    return concat(file.subarray(0, at + SESSION_BYTES), file.subarray(at));
  }],
  repair(input) {
    if (input.length < HEADER_BYTES + 4) return;
    const file = input.slice(0, input.length - (input.length - HEADER_BYTES - 4) % SESSION_BYTES);
    new DataView(file.buffer).setUint32(file.length - 4, crc32(file.subarray(0, -4)), true);
    return file;
  },
  longest: 500,
  rejected: ["unread"],
  quickInputs: 20_000,
  start() {
    const nat = new Nat(OPTIONS);
    const { store } = nat;
    const pool = new Pool(nat.config.rules.napt.policy.pool);
    return (bytes) => {
      let file;
      try {
        file = checkSavedSessions(bytes);
      } catch (error) {
        assert.equal(error.name, "Error");
        return "unread";
      }
      const saved = restoreSessions(file, store, pool, clocksOf(nat), () => {});
      const { count, words, last } = store.sessions;
      for (let session = Session.width; session <= last; session += Session.width) {
        if (!store.sessions.isInUse(session)) continue;
        assert.equal(store.sessionsByInside.find(words, session), session);
        assert.equal(store.sessionsByOutside.find(words, session), session);
      }
      // Whatever was restored must also end, and leave only the static binding.
      const began = nat.now;
      for (const days of [31, 1]) nat.wait(days * 86_400);
      nat.now = began;
      assert.ok(store.sessions.count === 0 && store.bindings.count === 1 && store.hosts.count === 1);
      return count === saved ? "all" : count > 0 ? "some" : "none";
    };
  },
};

export const targets = [taygaConf, mapFile, dynamicMap, bindings, sessions];
