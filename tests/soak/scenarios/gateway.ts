// Every xlat service: short flows beside one lasting connection, and floods from both sides.
import assert from "node:assert/strict";
import { FAULT_NEEDS } from "../../faults/support.ts";
import {
  flood,
  launch,
  loadPeer,
  MOST_OF_A_HOST,
  SITES,
  statusOf,
  SteadyTraffic,
} from "../../lab/translators.ts";

const FLOWS_A_SECOND = { usual: 5, tenfold: 50 };
const FLOOD_RATE = 1500;

async function start(site, runSeconds) {
  const lifetime = Math.ceil(runSeconds / 40);
  // A table's hash buckets take memory as they are first used, which for a million takes longer than a round.
  const napt = ` --max-sessions 65536 --udp-timeout ${
    Math.max(10, lifetime)
  } --tcp-transitory-timeout ${lifetime}`;
  const services = {};
  for (const service of site.services) services[service.unit] = await launch(service, { napt });
  await site.server.start(loadPeer("echo")).prints(/listening/);
  const traffic = new SteadyTraffic(site, 0.25);
  await traffic.goesOn();
  return {
    services,
    async load(phase, seconds) {
      const senders = phase === "flood"
        ? flood(site, FLOOD_RATE, seconds)
        : [site.client.start(loadPeer("churn", site.target, FLOWS_A_SECOND[phase], seconds))];
      for (const sender of senders) assert.equal(await sender.closed, 0, sender.stderr);
    },
    async check() {
      await traffic.goesOn();
      for (const service of site.services) {
        const { sessions = 0, hosts = 0, counters } = await statusOf(service);
        assert.ok(sessions <= MOST_OF_A_HOST * hosts && counters.workerRestarts === 0);
      }
    },
  };
}

export const scenarios = SITES.map(({ name, lab, describe }) => ({
  name,
  needs: [...FAULT_NEEDS, "python3"],
  capMb: 200,
  lab,
  start: async (built, seconds) => start(await describe(built), seconds),
}));
