// Every xlat service goes through each fault under traffic, as an ordinary user with its unit's capabilities.
import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { reload } from "../lab/topologies.ts";
import {
  flood,
  launch,
  loadPeer,
  MOST_OF_A_HOST,
  SITES,
  statusOf,
  SteadyTraffic,
} from "../lab/translators.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { FAULT_NEEDS, residentMb, stateDisk, wallClock, withoutDescriptors } from "./support.ts";

const YEAR = 365 * 86_400;

/** Returns the function that sets it up again and, as a network manager would, puts its routes back. */
function setDown(host, link) {
  const routes = ["-4", "-6"].flatMap((family) =>
    host.must(`ip ${family} route show dev ${link}`).split("\n").filter((route) =>
      route && !/proto [kr]/.test(route)
    )
      .map((route) => `ip ${family} route replace ${route} dev ${link}`)
  );
  host.must(`echo 1 > /proc/sys/net/ipv6/conf/${link}/keep_addr_on_down; ip link set ${link} down`);
  return () => host.must([`ip link set ${link} up`, ...routes].join("\n"));
}

const FAULTS = {
  async "no fault"({ services }) {
    for (const service of services) {
      const { datapath, ipv6Addr } = await statusOf(service);
      assert.deepEqual([datapath, ipv6Addr === undefined], [
        service.datapath,
        service.args.includes("nat44"),
      ]);
      const doctor = service.host.start([executable(), "xlat", "doctor"]);
      assert.equal(await doctor.ends(), 0, doctor.stdout);
      assert.match(doctor.stdout, /ok +routes-in/);
    }
  },

  async "descriptors running out"({ services, traffic }) {
    {
      using limits = new DisposableStack();
      for (const { child, host, uplink } of services) {
        limits.use(withoutDescriptors(child.pid));
        host.must(
          `ip address add 2001:db8:dead::1/128 dev ${uplink} nodad; ip address delete 2001:db8:dead::1/128 dev ${uplink}`,
        );
        await reload(child);
      }
      // Long enough for each to review its host.
      await sleep(1200);
      await traffic.goesOn();
    }
    for (const { child } of services) assert.match(await reload(child), /^reloaded/);
    await traffic.goesOn();
  },

  async "the wall clock jumping"({ services, traffic, clock, disk }) {
    for (const seconds of [YEAR, -YEAR]) {
      await Promise.all(services.map(async ({ child, unit, state }) => {
        if (unit !== "tayga") return clock.jump(seconds, child);
        // Its log has no times, but its lease must be saved as just used.
        await eventually(async () => {
          await reload(child);
          await sleep(300);
          const lastUse = /\t(\d+)\n/.exec(readFileSync(join(disk.path, state), "utf8"))?.[1];
          return Math.abs(lastUse - Date.now() / 1000 - seconds) < 60;
        });
      }));
      await traffic.goesOn();
    }
    await clock.jump(0);
  },

  async "the device going down and up"({ services, traffic }) {
    // TAYGA's device is its user's to set up.
    for (const { host, tun } of services.filter(({ unit }) => unit !== "tayga")) {
      host.must(`ip link set ${tun} down; ip link set ${tun} up`);
    }
    await traffic.goesOn();
  },

  async "the uplink going down and up"({ services, traffic }) {
    const menders = services.map(({ host, uplink }) => setDown(host, uplink));
    await sleep(500);
    // It has lost its default route, and must not come back unguarded.
    if (services[0].unit === "nat64") assert.deepEqual((await statusOf(services[0])).uplinks, ["wan"]);
    for (const mend of menders) mend();
    await traffic.goesOn();
  },

  async "SIGKILL"({ services, traffic, start, disk }) {
    for (const service of services) {
      const { child, unit, state, forgets } = service;
      if (unit === "tayga") {
        await eventually(() => readFileSync(join(disk.path, state), "utf8").includes("203.0.113."));
      }
      const { ipv6Addr } = await statusOf(service);
      await child.signal("SIGKILL").ends();
      await start(service);
      await (forgets ? traffic.resumes() : traffic.goesOn());
      assert.equal((await statusOf(service)).ipv6Addr, ipv6Addr);
    }
  },

  async "a full disk, a read-only one, and a damaged file"({ name, services, traffic, start, disk }) {
    const service = services.find(({ state }) => state);
    // A NAT64, a CE and TAYGA stand for all that keep a file.
    if (!["nat64", "leased-lw4o6", "clat-tayga"].includes(name)) return;
    const { state } = service;
    const restart = async (meanwhile) => {
      const { child } = service;
      assert.equal(await child.signal("SIGTERM").ends(), 0, child.stderr);
      meanwhile(child.stderr);
      await start(service);
      await traffic.resumes();
    };
    disk.fill();
    await restart((log) => {
      assert.match(log, /cannot write .*: the disk is full/);
      assert.ok(!existsSync(join(disk.path, `${state}.new`)));
    });
    disk.free();
    let damaged;
    await restart(() => {
      damaged = disk.damage(state);
      writeFileSync(join(disk.path, `${state}.unread`), "earlier");
      disk.readOnly();
    });
    assert.match(service.child.stderr, /(cannot be read|malformed lines)[^]*cannot set aside .*read-only/);
    await restart(() => disk.writable());
    const [, kept] = /the file as it was is now "(.*)"/.exec(service.child.stderr);
    assert.deepEqual(readFileSync(kept), damaged);
    assert.equal(readFileSync(join(disk.path, `${state}.unread`), "utf8"), "earlier");
  },

  async "an address changing"({ site, traffic }) {
    await site.renewLease?.();
    site.renumber();
    await (site.renumberingBreaks ? traffic.resumes() : traffic.goesOn());
  },

  // Last, since they leave the client at its cap.
  async "floods"({ site, services, traffic }) {
    const senders = flood(site, 1500, 200);
    for (const service of services) {
      const { unit, state, child } = service;
      const limits = {
        siit: [],
        tayga: [],
        clat: ["advertisedEntriesRefused"],
      }[unit] ?? ["reassemblyEvictions", ...state ? ["dropHostLimit"] : []];
      let status;
      await eventually(async () => {
        await sleep(300);
        status = await statusOf(service);
        return limits.every((name) => status.counters[name] > 0);
      }, () => `${limits} in ${JSON.stringify(status)}`);
      assert.ok((status.sessions ?? 0) <= MOST_OF_A_HOST * (status.hosts ?? 0));
      assert.equal(status.counters.workerRestarts, 0);
      assert.ok(residentMb(child.pid, "VmHWM") < 300);
    }
    // On a busy machine the queues overflow, and TCP backs off.
    await traffic.udpGoesOn();
    for (const sender of senders) {
      assert.equal(await sender.signal("SIGKILL").ends(), "SIGKILL", sender.stderr);
    }
    await traffic.goesOn();
  },
};

async function runThroughFaults({ name, lab: build, describe }) {
  await using lab = await build();
  const [disk, clock] = [stateDisk(lab), wallClock(lab)];
  const site = await describe(lab, clock);
  const { services } = site;
  const start = async (service) => service.child = await launch(service, clock);
  await Promise.all([...services.map(start), site.server.start(loadPeer("echo")).prints(/listening/)]);
  const traffic = new SteadyTraffic(site);
  let step = "the start";
  try {
    await traffic.goesOn();
    for (step in FAULTS) await FAULTS[step]({ name, site, services, traffic, start, disk, clock });
    step = "the stop";
    for (const { child, host } of services) {
      assert.equal(await child.signal("SIGTERM").ends(), 0);
      assert.equal(host.must("nft list tables; ip neighbour show proxy; ip rule show priority 4400"), "");
    }
  } catch (error) {
    const logs = services.map(({ child }) => child.stderr.slice(-2000)).join("\n");
    return `${name}, ${step}: ${error.stack}\n${logs}`;
  }
}

testNeeding([...FAULT_NEEDS, "python3", "nft"], "every xlat service outlasts every fault", async () => {
  // Most of the time is spent waiting, so the labs run side by side.
  const results = await Promise.allSettled(SITES.map(runThroughFaults));
  const failures = results.flatMap(({ value, reason }) => value ?? reason?.stack ?? []);
  assert.ok(failures.length === 0, failures.join("\n\n"));
});
