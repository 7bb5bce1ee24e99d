// MS-TURN against Debian's libnice, and tshark.
import assert from "node:assert/strict";
import { join } from "node:path";
import { buildLab } from "../lab/topologies.ts";
import { startTurn } from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, ROOT, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const python = (file, ...args) => ["python3", join(ROOT, "tests/interop", file), ...args];
const ICE_PASSWORD = "0123456789abcdefghijkl";
/** Neither is UTF-8, and neither is a multiple of four bytes long. */
const [NAME, PASSWORD] = ["/wABgP4=", "gIGCAIOE/w=="];
const TRANSPORTS = { "udp": 3478, "tcp": 3478, "pseudo-tls": 443 };

const peerSdp = (transport) =>
  `m=audio 5000 ICE/SDP\na=ice-ufrag:peer\na=ice-pwd:${ICE_PASSWORD}\na=candidate:1 1 ${
    transport === "udp"
      ? "UDP 1000 198.51.100.2 5000 typ host"
      : "TCP 1000 198.51.100.2 5000 typ host tcptype passive"
  }\n`;

testNeeding(
  ["root", "python3", "/usr/share/doc/libnice10", "dumpcap", "tshark"],
  "libnice calls a peer through MS-TURN over UDP, TCP and pseudo-TLS, and tshark decodes our messages",
  async () => {
    await using lab = await buildLab((lab) => {
      const [client, relay, peer] = ["client", "relay", "peer"].map((name) => lab.host(name));
      lab.link([client, "eth0", "192.0.2.2/24"], [relay, "front", "192.0.2.1/24"]);
      lab.link([peer, "eth0", "198.51.100.2/24"], [relay, "back", "198.51.100.1/24"]);
      peer.must("ip route add default via 198.51.100.1");
      return { client, relay, peer };
    });
    const capture = lab.files.file("ms-turn.pcapng");
    await Promise.all([
      lab.relay.start(["dumpcap", "-i", "lo", "-f", "udp port 3478", "-w", capture]).prints(/File: /),
      lab.peer.start(python("turn_ice_peer.py", "198.51.100.2", "5000", ICE_PASSWORD)).prints(/listening/),
      startTurn(lab.relay, [
        ...["-L", "192.0.2.1", "--tls-listening-port", "443", "--realm", "example.org", "--workers", "2"],
        ...["--ms-turn", "--ms-turn-user", `${NAME}:${PASSWORD}`],
      ], [executable()]),
    ]);

    await Promise.all(
      Object.entries(TRANSPORTS).map(async ([transport, port]) => {
        const caller = lab.client.start(
          python(
            "turn_libnice.py",
            "192.0.2.2",
            transport,
            "192.0.2.1",
            `${port}`,
            NAME,
            PASSWORD,
            peerSdp(transport),
          ),
        );
        const result = JSON.parse((await caller.prints(/"heard".*\n/)).stdout);
        assert.match(
          result.offer,
          transport === "udp" ? / UDP \d+ 192.0.2.1 \d+ typ relay/ : / TCP \d+ 192.0.2.1 \d+ typ relay/,
        );
        assert.deepEqual(
          result.heard,
          Array.from({ length: 10 }, (_, count) => `MESSAGE ${"!".repeat(count)}`),
        );
      }),
    );
    const listed = mustRun([executable(), "status", "--list", "allocations", "--json"], { env: lab.env });
    for (const transport of Object.keys(TRANSPORTS)) assert.ok(listed.includes(`"ms-${transport}"`), listed);
    assert.ok(listed.includes(`"base64:${NAME}"`), listed);
    const { counters } = lab.services()[0];
    assert.deepEqual([counters.dropReplayed, counters.dropMalformed, counters.authenticationFailures], [
      0,
      0,
      0,
    ]);

    // Our own client is on the captured interface. tshark would take libnice's transaction IDs for RFC 3489's.
    for (const flags of [["--send"], []]) {
      lab.relay.must([
        executable(),
        "turn-client",
        "192.0.2.1",
        "--ms-turn",
        "--ms-turn-user",
        `${NAME}:${PASSWORD}`,
        "--count",
        "1",
        "--timeout",
        "20",
        ...flags,
      ]);
    }
    const columns = [
      "type",
      "att.error",
      "att.realm",
      "att.ipv4",
      "att.ms.sequence_number",
      "att.ms.stream_type",
    ];
    const decode = () =>
      run([
        ...["tshark", "-r", capture, "-o", "stun.stunversion:MS-TURN", "-d", "udp.port==3478,stun"],
        // It would take one random probe in 200 for malformed RTCP.
        ...["--disable-protocol", "rtcp"],
        ...["-Y", "stun.att.magic_cookie", "-T", "fields", "-E", "separator=|"],
        ...[...columns.map((name) => `stun.${name}`), "_ws.malformed"].flatMap((name) => ["-e", name]),
      ]).stdout;
    let decoded;
    await eventually(() => (decoded = decode()).includes("0x0106"), () => decoded);
    const lines = new Set(decoded.trim().split("\n"));
    for (
      const expected of [
        "0x0003|||||4|",
        "0x0113|1|example.org|192.0.2.1|||",
        "0x0103||example.org|192.0.2.1,192.0.2.1|0||",
        "0x0004||example.org|192.0.2.1|1||",
        "0x0006||example.org|192.0.2.1|1||",
        "0x0106||example.org||||",
      ]
    ) assert.ok(lines.has(expected), `${expected} in\n${decoded}`);
    // tshark unmasks Remote Address as if it were RFC 8656's attribute of that number.
    assert.match(decoded, /^0x0115\|/m);
    assert.doesNotMatch(decoded, /malformed/i);
  },
);
