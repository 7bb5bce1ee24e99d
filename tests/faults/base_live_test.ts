// What every service shares, under faults. The STUN server stands for them, as it answers on its main thread.
import assert from "node:assert/strict";
import { chownSync, closeSync, constants, mkdirSync, openSync, readdirSync, readFileSync } from "node:fs";
import { connect } from "node:net";
import { Lab } from "../lab/lab.ts";
import { directLab, reload, SIIT, startNatkit } from "../lab/topologies.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { descriptorCount, FAULT_NEEDS, SERVICE_USER, stateDisk, withoutDescriptors } from "./support.ts";

const STUN = ["stun", "server", "--listen", "127.0.0.1", "--metrics", "127.0.0.1:9100"];
const assertAnswers = (host) => host.must([executable(), "stun", "bind", "127.0.0.1", "--timeout", "20"]);
const SCRAPE = "curl -sf --noproxy '*' http://127.0.0.1:9100/metrics";

testNeeding([...FAULT_NEEDS, "curl"], "a service outlives a lack of descriptors", async () => {
  await using lab = new Lab();
  const host = lab.host("one");
  const config = lab.files.file("stun.toml", "");
  const service = await startNatkit(host, [...STUN, "-c", config], [executable()]);
  const before = descriptorCount(service.pid);
  const socket = `${lab.env.NATKIT_RUN_DIR}/${readdirSync(lab.env.NATKIT_RUN_DIR)[0]}`;
  {
    using _ = withoutDescriptors(service.pid);
    connect(socket).on("error", () => {}).end('{"command":"status"}\n').resume();
    host.start(SCRAPE);
    assert.match(await reload(service), /reload failed.*too many files and sockets are open.*LimitNOFILE/);
    assertAnswers(host);
  }
  assert.match(await reload(service), /reloaded/);
  assert.equal(lab.services()[0].counters.reloadsRefused, 1);
  assert.match(host.must(SCRAPE), /^natkit_info/m);
  await eventually(() => descriptorCount(service.pid) <= before + 1);
  assert.equal(await service.signal("SIGTERM").ends(), 0);
});

testNeeding(FAULT_NEEDS, "a service serves and stops when its output is stuck, gone or closed", async () => {
  await using lab = new Lab();
  const host = lab.host("one");
  const start = async (redirection) => {
    const service = host.start(`exec ${executable()} ${STUN.join(" ")} --json ${redirection}`);
    await eventually(() => lab.services().length === 1);
    return service;
  };
  const reloadsAndAnswers = async (service) => {
    service.signal("SIGHUP");
    await eventually(() => lab.services()[0].counters.reloads === 1);
    assertAnswers(host);
  };
  const pipe = lab.files.file("pipe");
  mustRun(["mkfifo", pipe]);
  const reader = openSync(pipe, constants.O_RDONLY | constants.O_NONBLOCK);
  let service = await start(`>${pipe} 2>&1`);
  host.run(`dd if=/dev/zero of=${pipe} bs=1 count=2000000 oflag=nonblock`);
  await reloadsAndAnswers(service);
  assert.equal(lab.services()[0].counters.outputLinesDropped, 0);
  closeSync(reader);
  await eventually(() => lab.services()[0].counters.outputLinesDropped === 1);
  assert.equal(await service.signal("SIGTERM").ends(), 0);

  for (const redirection of ["<&- >&- 2>&-", ">/dev/full 2>&1"]) {
    await reloadsAndAnswers(service = await start(redirection));
    assert.equal(await service.signal("SIGTERM").ends(), 0);
  }
});

testNeeding(
  FAULT_NEEDS,
  "a full run directory stops a start, and loses no record of the host's settings",
  async () => {
    await using lab = await directLab();
    const disk = stateDisk(lab, { megabytes: 1, path: lab.env.NATKIT_RUN_DIR });
    const forwarding = () => lab.gateway.must("cat /proc/sys/net/ipv4/ip_forward");
    disk.fill();
    const refused = lab.gateway.start([executable(), ...SIIT]);
    assert.equal(await refused.ends(), 1);
    assert.match(refused.stderr, /natkit: cannot record .*: the disk is full\nFree some space/);
    assert.equal(forwarding(), "0\n");

    disk.free();
    await (await startNatkit(lab.gateway, SIIT, [executable()])).signal("SIGKILL").ends();
    disk.fill();
    assert.equal(forwarding(), "1\n");
    assert.equal(await (await startNatkit(lab.gateway, SIIT, [executable()])).signal("SIGTERM").ends(), 0);
    assert.equal(forwarding(), "0\n");
  },
);

testNeeding(
  FAULT_NEEDS,
  "a state file is left alone for want of disk or descriptors, and the cause named",
  async () => {
    await using lab = new Lab();
    const disk = stateDisk(lab);
    const host = lab.host("one");
    const map = () =>
      host.run([executable(), "pcp", "map", "tcp", "80", "--server", "127.0.0.1", "--timeout", "1"]);
    disk.fill();
    assert.match(map().stderr, /pcp-client.sqlite.*the disk is full/);
    disk.free();
    map();
    // Each limit lets it get a step further.
    const starved = [];
    for (let limit = 5; !/No mappings/.test(starved.at(-1)); limit++) {
      assert.ok(limit < 40, starved.join(""));
      starved.push(host.run(["prlimit", `--nofile=${limit}`, executable(), "pcp", "list"]).stderr);
    }
    assert.match(starved.join(""), /pcp-client.sqlite.*too many files/);
    assert.doesNotMatch(disk.files().join(), /unread|trial/);
    const damaged = disk.damage("pcp-client.sqlite");
    disk.readOnly();
    assert.match(map().stderr, /pcp-client.sqlite.*the file system is read-only/);
    disk.writable();
    assert.match(map().stderr, /keeping ".*pcp-client.sqlite.unread"/);
    assert.deepEqual(readFileSync(`${disk.path}/pcp-client.sqlite.unread`), damaged);
  },
);

testNeeding(FAULT_NEEDS, "root keeps out of a service user's run directory", async () => {
  await using lab = new Lab();
  const run = lab.files.file("system");
  mkdirSync(`${run}/natkit`, { recursive: true });
  chownSync(`${run}/natkit`, SERVICE_USER, SERVICE_USER);
  const program = [
    ...["unshare", "--mount", "sh", "-ec", `mount --bind ${run} /run; exec "$@"`, "sh"],
    ...["env", "-u", "NATKIT_RUN_DIR", `XDG_RUNTIME_DIR=${lab.files.path}`, executable()],
  ];
  const host = lab.host("one");
  await startNatkit(host, STUN, program);
  assert.deepEqual([readdirSync(`${run}/natkit`).length, readdirSync(lab.files.file("natkit")).length], [
    0,
    1,
  ]);
  assert.match(host.must([...program, "status"]), /^stun 127/);
});
