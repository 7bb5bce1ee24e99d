import assert from "node:assert/strict";
import { asUnit, FAULT_NEEDS } from "../../faults/support.ts";
import { startNatkit } from "../../lab/topologies.ts";
import { CREDENTIALS, holdTraffic, runTraffic, statusOf, turnLab } from "../../lab/turn.ts";

const RELAY = ["turn-server", ...CREDENTIALS, "--ms-turn", "--total-quota", "500"];

/** `rate` is the usual count of new sessions a second. */
const scenario = (name, service, args, rate) => ({
  name,
  needs: [...FAULT_NEEDS, "turnutils_peer", "openssl"],
  capMb: 250,
  lab: turnLab,
  async start(lab) {
    const server = await startNatkit(lab.relay, args, asUnit(lab, `natkit-${service}.service`));
    const moves = await holdTraffic(lab, service);
    return {
      services: { server },
      load: (phase, seconds) =>
        phase === "flood"
          ? runTraffic(lab, "flood", service, 1000, seconds)
          : runTraffic(lab, "churn", service, phase === "usual" ? rate : 10 * rate, seconds),
      async check() {
        await moves();
        const { allocations = 0, openConnections = 0, counters } = await statusOf(lab);
        assert.ok(allocations <= 500 && openConnections <= 1000 && !counters.internalErrors);
      },
    };
  },
});

export const scenarios = [
  scenario("stun", "stun", ["stun", "server", "--listen", "0.0.0.0"], 10),
  scenario("batched", "turn", [...RELAY, "--datapath", "batched", "--workers", "2"], 2),
  scenario("portable", "turn", [...RELAY, "--datapath", "portable"], 2),
];
