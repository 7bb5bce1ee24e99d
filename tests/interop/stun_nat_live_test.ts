// The probe behind real NATs, asking three servers; and two other probes asking ours.
import assert from "node:assert/strict";
import {
  applyRules,
  finish,
  LOSS,
  natLab,
  OWN_SERVER,
  PATIENT,
  SERVERS,
  startCoturn,
  startStund,
} from "../lab/nat_lab.ts";
import { startNatkit } from "../lab/topologies.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const [ANY, ADDRESS, BOTH] = ["endpoint-independent", "address-dependent", "address-and-port-dependent"];

const ORDINARY = { nat: true, alg: false, sharedAddress: "no-sign", portSet: null };
const SINGLE = { carrierGradeNat: "no-sign", doubleNat: "no-sign" };
const PORT_RESTRICTED = {
  ...ORDINARY,
  mapping: ANY,
  filtering: BOTH,
  classicType: "port-restricted-cone",
  hairpinning: false,
};

const EXPECTED = {
  open: { nat: false, mapping: ANY, filtering: ANY, classicType: "open-internet" },
  blocked: {
    mappedAddress: null,
    udp: false,
    mapping: "unknown",
    filtering: "unknown",
    classicType: "udp-blocked",
  },
  firewall: { nat: false, mapping: ANY, filtering: BOTH, classicType: "symmetric-firewall" },
  fullCone: {
    ...ORDINARY,
    ...SINGLE,
    mapping: ANY,
    filtering: ANY,
    classicType: "full-cone",
    hairpinning: true,
    portPreservation: true,
  },
  restrictedCone: {
    ...ORDINARY,
    ...SINGLE,
    mapping: ANY,
    filtering: ADDRESS,
    classicType: "restricted-cone",
  },
  portRestrictedCone: { ...PORT_RESTRICTED, ...SINGLE, portPreservation: true },
  symmetric: {
    ...ORDINARY,
    ...SINGLE,
    mapping: BOTH,
    filtering: BOTH,
    classicType: "symmetric",
    portPreservation: false,
  },
  double: { ...PORT_RESTRICTED, carrierGradeNat: "likely", doubleNat: "likely" },
  portSet: {
    ...PORT_RESTRICTED,
    sharedAddress: "likely",
    portSet: { confidence: "high", offset: 6, psidLength: 8, psid: 52, portCount: 252 },
  },
};

/** Findings that rest on a few tries, which loss can leave unknown but never wrong. */
const BEST_EFFORT = ["carrierGradeNat", "doubleNat"];

async function assertDiagnosis(home, kind, server, program, isLossy) {
  const { stdout, stderr, status } = await finish(home.client, [
    ...program,
    "stun",
    "probe",
    "--json",
    // Where UDP is blocked, it waits for the whole timeout.
    ...kind === "blocked" ? ["--timeout", "4"] : PATIENT,
    SERVERS[server][0],
  ]);
  const context = `${kind} asking ${server}: ${stdout}${stderr}`;
  assert.equal(status, kind === "blocked" ? 1 : 0, context);
  const { ipv4 } = JSON.parse(stdout);
  for (const [key, value] of Object.entries(EXPECTED[kind])) {
    if (isLossy && BEST_EFFORT.includes(key) && ipv4[key] === "unknown") continue;
    assert.deepEqual(ipv4[key], value, `${key} of ${context}`);
  }
  if (kind === "blocked") assert.equal(ipv4.tcp, server !== "stund", context);
  else assert.equal(ipv4.mappedAddress.split(":")[0], home.address, context);
  assert.ok(!stdout.includes("less than certain"), context);
}

// Each has a lab of its own, because a port set has too few ports for one probe after another.
for (const isLossy of [false, true]) {
  const name = `the probe names each set-up with each server${isLossy ? ", with 10% loss" : ""}`;
  testNeeding(["root", "nft", "turnserver", "stund"], name, async () => {
    await using lab = await natLab(Object.keys(EXPECTED));
    await Promise.all([
      startNatkit(lab.internet, OWN_SERVER),
      startCoturn(lab.internet),
      startStund(lab.internet),
    ]);
    if (isLossy) applyRules(lab.internet, LOSS);
    await Promise.all(["natkit", "coturn", "stund"].flatMap((server) => {
      // Source on this runtime is slow to start, so it asks one server only.
      const program = server === "natkit" && !isLossy ? NATKIT : [executable()];
      return Object.entries(lab.homes).map(([kind, home]) =>
        assertDiagnosis(home, kind, server, program, isLossy)
      );
    }));
    if (isLossy) {
      assert.equal(lab.internet.must("nft list ruleset").match(/counter packets [1-9]\d+/g).length, 2);
    }
  });
}

const THEIR_VERDICTS = {
  open: [/Primary: Open/, /No NAT! \(Endpoint Independent Mapping\)/, /Endpoint Independent Filtering/],
  firewall: [
    /Primary: Firewall/,
    /No NAT! \(Endpoint Independent Mapping\)/,
    /Address and Port Dependent Filtering/,
  ],
  fullCone: [
    /Independent Mapping, Independent Filter/,
    /NAT with Endpoint Independent Mapping/,
    /Endpoint Independent Filtering/,
  ],
  restrictedCone: [
    /Independent Mapping, Address Dependent Filter/,
    /NAT with Endpoint Independent Mapping/,
    /with Address Dependent Filtering/,
  ],
  portRestrictedCone: [
    /Independent Mapping, Port Dependent Filter/,
    /NAT with Endpoint Independent Mapping/,
    /Address and Port Dependent Filtering/,
  ],
  symmetric: [
    /Primary: Dependent Mapping/,
    /Address and Port Dependent Mapping/,
    /Address and Port Dependent Filtering/,
  ],
};

testNeeding(
  ["root", "nft", "stun", "turnutils_natdiscovery"],
  "Debian's stun and turnutils_natdiscovery get right answers from our server",
  async () => {
    await using lab = await natLab(Object.keys(THEIR_VERDICTS));
    await startNatkit(lab.internet, OWN_SERVER);
    const server = SERVERS.natkit[0];
    const commands = (
      { local },
    ) => [
      ["stun", server],
      ...["-m", "-f"].map((test) => ["turnutils_natdiscovery", test, "-L", local, server]),
    ];
    await Promise.all(
      Object.entries(THEIR_VERDICTS).flatMap(([kind, verdicts]) =>
        commands(lab.homes[kind]).map(async (command, at) => {
          let said;
          const ask = async () => {
            const { stdout, stderr } = await finish(lab.homes[kind].client, command);
            return verdicts[at].test(said = stdout + stderr);
          };
          // `stun` takes a second of silence for a filter, and has no option to wait longer.
          if (command[0] === "stun") await eventually(ask, () => `${verdicts[at]} of ${kind}: ${said}`);
          else assert.ok(await ask(), `${kind}: ${said}`);
        })
      ),
    );
    const [{ kind, counters }] = lab.services();
    assert.equal(kind, "stun");
    assert.ok(counters.classicBindings > 0 && counters.changeRequests > 0);
    assert.equal(counters.unknownAttributes + counters.badRequests + counters.dropMalformed, 0);
  },
);
