import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Attributes } from "../../lib/os/bpf/syscall.ts";
import { libc } from "../../lib/os/libc.ts";
import { directLab, HOST4, HOST6, PREFIX, reload, SIIT, startNatkit } from "../lab/topologies.ts";
import { assertTransfersBy, outward, peer } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, NATKIT, ROOT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const askStatus = ({ env }, ...flags) =>
  JSON.parse(mustRun([executable(), "status", "--json", ...flags], { env }));
const statusOf = (lab) => askStatus(lab).services[0];
const transfer = (lab, datapath) => assertTransfersBy(datapath, () => statusOf(lab), outward(lab));

/** The kernel's own count is of the datagrams that have been read, which may be much later. */
const COUNT_ARRIVALS =
  "table ip6 arrivals { chain in { type filter hook input priority 0; udp dport 9 counter; }; }";
const arrivals = ({ host6 }) => Number(/packets (\d+)/.exec(host6.must("nft list table ip6 arrivals"))[1]);

async function grows(read, by) {
  const before = read();
  await eventually(() => read() >= before + by);
}

/** Of the programs that a process has attached. */
const programIds = ({ pid }) =>
  readdirSync(`/proc/${pid}/fdinfo`).flatMap((descriptor) => {
    try {
      return /^prog_id:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${descriptor}`, "utf8"))?.[1] ?? [];
    } catch {
      // It was closed meanwhile.
      return [];
    }
  });

function isLoaded(programId) {
  const PROG_GET_FD_BY_ID = 13;
  const descriptor = new Attributes().u32(0, Number(programId)).call(PROG_GET_FD_BY_ID);
  return descriptor >= 0 && libc().close(descriptor) === 0;
}

testNeeding(
  ["root"],
  "a reload changes the kernel's rules or the datapath, and SIGKILL leaves no program",
  async () => {
    await using lab = await directLab();
    const settings = (host, ...lines) =>
      lab.files.file(
        "siit.toml",
        [`prefix = "${PREFIX}"`, `eam = ["${HOST6.translated}=${host}"]`, ...lines].join("\n"),
      );
    const service = await startNatkit(lab.gateway, ["xlat", "siit", "-c", settings("2001:db8:6::11")]);
    const change = async (...words) => {
      settings(...words);
      assert.match(await reload(service), /^reloaded/);
    };
    const [first] = programIds(service);
    await change(HOST6.own);
    await transfer(lab, "kernel");
    await eventually(() => !isLoaded(first));

    await change(HOST6.own, 'datapath = "userspace"');
    assert.deepEqual(programIds(service), []);
    await transfer(lab, "userspace");
    await change(HOST6.own, "explain = true");
    assert.equal(statusOf(lab).datapath, "userspace");
    await change(HOST6.own, 'datapath = "kernel"');
    await transfer(lab, "kernel");

    const attached = programIds(service);
    assert.deepEqual(attached.map(isLoaded), [true]);
    await service.signal("SIGKILL").ends();
    await eventually(() => !isLoaded(attached[0]));
    assert.doesNotMatch(lab.gateway.must("ip link"), /natkit0/);
  },
);

testNeeding(
  ["root", "nft"],
  "kernel traffic keeps a session alive and in the talkers, until it is removed",
  async () => {
    await using lab = await directLab();
    lab.gateway.must(`ip route add default via ${HOST4.own}`);
    const settings = (...lines) =>
      lab.files.file(
        "nat64.toml",
        [`prefix = "${PREFIX}"`, 'pool = ["192.0.2.1"]', "udp-timeout = 4", ...lines].join("\n"),
      );
    lab.host6.must(["nft", COUNT_ARRIVALS]);
    const bind = `bind = ["udp,[${HOST6.own}]:9,192.0.2.1:9"]`;
    const [service] = await Promise.all([
      startNatkit(lab.gateway, ["xlat", "nat64", "-c", settings(bind)]),
      lab.host6.start(peer("udpDiscard", { address: HOST6.own, port: 9 })).prints(/listening/),
    ]);
    lab.host4.start(peer("udpStream", { address: "192.0.2.1", port: 9, intervalMs: 10 }));
    await eventually(() => statusOf(lab).counters.packetsInKernel > 0);
    const inUserspace = ({ counters }) => counters.packets4to6 - counters.packetsInKernel;
    const before = statusOf(lab);
    assert.match(await reload(service), /^reloaded/);
    // Longer than the timeout.
    await grows(() => arrivals(lab), 440);
    const after = statusOf(lab);
    assert.deepEqual(
      [
        inUserspace(after),
        after.counters.sessionsCreated,
        after.counters.sessionsExpired,
        after.sessionsInKernel,
      ],
      [inUserspace(before), 1, 0, 1],
    );
    const [receiver, sender] = askStatus(lab, "--list", "talkers").services[0].rows;
    assert.deepEqual([receiver.address, sender.address], [HOST6.own, HOST4.own]);
    assert.ok(sender.packetsPerSecond > 10, "more than userspace saw");
    const bytesEach = [receiver.receivedBitsPerSecond, sender.sentBitsPerSecond]
      .map((bits) => Math.round(bits / 8 / sender.packetsPerSecond));
    assert.deepEqual(bytesEach, [148, 128]);

    settings();
    assert.match(await reload(service), /^reloaded/);
    const [arrived, { sessionsInKernel }] = [arrivals(lab), statusOf(lab)];
    await grows(() => statusOf(lab).counters.dropNoBinding, 10);
    assert.deepEqual([arrivals(lab), sessionsInKernel], [arrived, 0]);
  },
);

testNeeding(
  ["root", "setpriv"],
  "without the capabilities, auto falls back and says why once, and kernel fails",
  async () => {
    await using lab = await directLab();
    const limited = ["setpriv", "--bounding-set=-bpf,-sys_admin", ...NATKIT];
    const refused = lab.gateway.run([...limited, ...SIIT, "--datapath", "kernel"]);
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /--datapath kernel: cannot .* eBPF .*not permitted.*CAP_BPF/s);
    assert.doesNotMatch(lab.gateway.must("ip link"), /natkit0/);

    const service = await startNatkit(lab.gateway, SIIT, limited);
    assert.match(await reload(service), /^reloaded/);
    await transfer(lab, "userspace");
    assert.equal(service.stderr.match(/translating in userspace.*not permitted/g).length, 1);
  },
);

testNeeding(
  ["root", "setpriv", "nft"],
  "the example units' capabilities are enough for the kernel",
  async () => {
    await using lab = await directLab();
    lab.gateway.must(`ip route add default via ${HOST4.own}`);
    const modes = { siit: SIIT, nat64: ["xlat", "nat64", "--prefix", PREFIX, "--pool", "192.0.2.1"] };
    for (const [mode, words] of Object.entries(modes)) {
      const unit = readFileSync(join(ROOT, `examples/natkit-${mode}.service`), "utf8");
      const kept = /^CapabilityBoundingSet=(.*)/m.exec(unit)[1].replaceAll(/ ?CAP_/g, ",+").toLowerCase();
      const service = await startNatkit(lab.gateway, words, [
        "setpriv",
        `--bounding-set=-all${kept}`,
        executable(),
      ]);
      assert.equal(statusOf(lab).datapath, "kernel", service.stderr);
      await service.signal("SIGTERM").ends();
    }
  },
);

testNeeding(["root"], "a mode that has no program says so", async () => {
  await using lab = await directLab();
  const nat44 = ["xlat", "nat44", "--rule", "10.0.0.0/16,192.0.2.0/24"];
  const refused = lab.gateway.run([executable(), ...nat44, "--datapath", "kernel"]);
  assert.equal(refused.status, 1);
  assert.match(refused.stderr, /--datapath kernel: .*does not cover.*auto or userspace/is);
  const service = await startNatkit(lab.gateway, nat44, [executable()]);
  assert.match(service.stderr, /translating in userspace: .*does not cover.*datapath=userspace/is);
});
