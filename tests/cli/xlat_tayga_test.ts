import assert from "node:assert/strict";
import { chmodSync, existsSync, readdirSync, readFileSync, readlinkSync, symlinkSync } from "node:fs";
import process from "node:process";
import { directLab, HOST4, HOST6, PREFIX, startNatkit } from "../lab/topologies.ts";
import { assertPings, assertTransfers, inward, outward } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const TAYGA = ["env", "NATKIT_INVOKED_AS=tayga", ...NATKIT];
const POOL = "192.168.255.0/24";
const FORWARDING = { "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 };
const writeConf = (lab, ...lines) =>
  lab.files.file("tayga.conf", ["tun-device nat64", "ipv4-addr 192.168.255.1", ...lines, ""].join("\n"));

/** Empty for a file that is absent, or whose process or thread ends as it is read. */
function read(file) {
  try {
    return readFileSync(file, "utf8");
  } catch (error) {
    if (!existsSync(file)) return "";
    throw error;
  }
}

testNeeding(
  ["root", "tayga", "ping"],
  "natkit and TAYGA take turns on one device and one dynamic.map",
  async () => {
    await using lab = await directLab();
    const { gateway, host6, host4 } = lab;
    const conf = writeConf(lab, `prefix ${PREFIX}`, `dynamic-pool ${POOL}`, `data-dir ${lab.files.path}`);
    const leaseOf = (host) =>
      new RegExp(`^(\\S+)\\t${host}\\t\\d+$`, "m").exec(read(lab.files.file("dynamic.map")))?.[1];
    const toLease = (address) => ({ client: host4, target: leaseOf(address), server: host6, address });
    gateway.sysctl(FORWARDING);
    host6.must("ip address add 2001:db8:6::11/64 dev eth0 preferred_lft 0");
    gateway.must(`tayga -c ${conf} --mktun; ip link set nat64 up
    ip route add ${PREFIX} dev nat64; ip route add ${POOL} dev nat64`);
    const runReal = async (action) => {
      const real = gateway.start(["tayga", "-c", conf, "-d"]);
      // The kernel drops what is sent between the carrier's coming and the change of state.
      await eventually(() => /LOWER_UP.* state UP/.test(gateway.must("ip link show nat64")));
      await action();
      await real.signal("SIGTERM").ends();
    };
    const hostState = () =>
      gateway.must("ip route; ip -6 route show proto boot; cd /proc/sys/net; grep -r . ipv4/conf").replaceAll(
        " linkdown",
        "",
      );

    await runReal(() => assertPings(outward(lab)));
    const [first, before] = [leaseOf(HOST6.own), hostState()];
    const ours = await startNatkit(gateway, ["xlat", "tayga", "-c", conf, "-n"], [executable()]);
    assert.equal(hostState(), before);
    assertPings(toLease(HOST6.own));
    assertPings(outward(lab), "-I 2001:db8:6::11");
    assert.equal(await ours.signal("SIGTERM").ends(), 0);
    assert.equal(leaseOf(HOST6.own), first);
    // TCP also shows that we took our offloads off the device.
    await runReal(() => assertTransfers(toLease("2001:db8:6::11"), 1 << 18));
    gateway.must([executable(), "xlat", "tayga", "-c", conf, "--rmtun"]);
    assert.notEqual(gateway.run("ip link show nat64").status, 0);
  },
);

/** Runs a command with a system log and a journal of its own, which go to stdout. */
const WITH_LOGS = `
import os, select, socket, subprocess, sys
subprocess.run("""mount -t tmpfs none /run; mkdir -p /run/systemd/journal /run/dev; mount --rbind /dev /run/dev
  mount -t tmpfs none /dev; ln -s /run/dev/* /dev; rm -f /dev/log""", shell=True, check=True)
logs = [socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2)]
logs[0].bind("/dev/log"); logs[1].bind("/run/systemd/journal/socket")
child = subprocess.Popen(sys.argv[1:])
while True:
  for log in select.select(logs, [], [], 0.05)[0]: print(log.recv(4096).decode(), flush=True)
  if child and child.poll() is not None: print("exit", child.returncode, flush=True); child = None
`;
const withLogs = (host, command) =>
  host.start(["unshare", "--mount", "python3", "-c", WITH_LOGS, ...command]);

/** Ends a process that is not the lab's own child. */
const owning = (pid) => ({
  isAlive: () => /^State:\s+[^Z]/m.test(read(`/proc/${pid}/status`)),
  [Symbol.dispose]() {
    if (this.isAlive()) process.kill(pid, "SIGKILL");
  },
});

testNeeding(
  ["root", "ping", "python3"],
  "the daemon confines itself, logs, rereads its maps and saves",
  async () => {
    await using lab = await directLab();
    const { gateway, host6, host4, files } = lab;
    const [data, pidfile] = [files.file("data"), files.file("pid")];
    gateway.must(`install -d -o nobody ${data}`);
    chmodSync(files.file("data/maps", "# none yet\n"), 0o644);
    const conf = writeConf(
      lab,
      ...[`prefix ${PREFIX}`, `dynamic-pool ${POOL}`, `data-dir ${data}`, "map-file maps", "workers 2"],
      ...["log drop reject icmp self dyn", "tun-up yes", "tun-ip 192.168.255.128/24", "tun-ip 2001:db8:7::1"],
      ...[`tun-route ${PREFIX}`, "tun-route 192.0.2.0/24"],
    );
    files.file("data/dynamic.map", "192.168.255.7\t2001:db8:6::7\t1700000000\nnonsense\n");
    gateway.sysctl(FORWARDING);
    const command = [...TAYGA, "-c", conf, "-u", "nobody", "-g", "daemon", "-r", "-p", pidfile];
    const logs = await withLogs(gateway, command).prints(/^exit \d/m);
    assert.match(logs.stdout, /^exit 0/m, logs.stderr);
    const pid = Number(read(pidfile));
    using daemon = owning(pid);

    assert.equal(readlinkSync(`/proc/${pid}/root`), data);
    for (const thread of readdirSync(`/proc/${pid}/task`)) {
      const status = read(`/proc/${pid}/task/${thread}/status`);
      if (status) assert.match(status, /^Uid:(\t65534){4}\nGid:(\t1){4}\n.*^CapEff:\t0+$/ms);
    }
    await assertTransfers(outward(lab), 1 << 20);
    assertPings({ client: host4, target: "192.168.255.1" });
    host4.run("ping -c 1 -W 5 -t 2 192.168.255.129 || ping -c 1 -W 5 192.168.255.9");
    host6.must("ping -c 1 -W 0.1 -s 2000 2001:db8:64::198.51.100.2 || true");
    for (
      const line of [
        /dyn: leased 192.168.255.129 to 2001:db8:6::10/,
        /self: /,
        /icmp: /,
        /reject: /,
        /drop: /,
      ]
    ) {
      await logs.prints(line);
    }
    assert.match(logs.stdout, new RegExp(`tayga\\[${pid}\\]: .*malformed lines: 1, first line 2`));
    assert.equal(readdirSync(data).filter((name) => /^dynamic.map.\d+$/.test(name)).length, 1);

    const second = gateway.run([executable(), "xlat", "tayga", "-c", conf, "-p", pidfile]);
    assert.deepEqual([second.status, Number(read(pidfile))], [1, pid]);
    assert.match(second.stderr, /another program has nat64 open/);

    files.file("data/maps", "map 192.0.2.10 nowhere\n");
    process.kill(pid, "SIGHUP");
    await logs.prints(/reload failed.*maps line 1/);
    files.file("data/maps", `map ${HOST6.translated} ${HOST6.own}\n`);
    process.kill(pid, "SIGHUP");
    await logs.prints(/reloaded/);
    assertPings(inward(lab));
    const [status] = lab.services();
    assert.deepEqual([status.mode, status.pid, status.workers, status.leaseCount], ["tayga", pid, 2, 2]);

    process.kill(pid, "SIGTERM");
    await logs.prints(/: stopped/);
    await eventually(() => !daemon.isAlive());
    assert.match(
      read(`${data}/dynamic.map`),
      /^192.168.255.7\t2001:db8:6::7\t1(69999999|70000000)\d\n192.168.255.129\t/m,
    );
    assert.notEqual(gateway.run("ip link show nat64").status, 0);
  },
);

testNeeding(
  ["root", "ping", "python3"],
  "as clatd runs it, it reaches a translator that has no prefix",
  async () => {
    await using lab = await directLab();
    const { gateway, host6, files } = lab;
    symlinkSync(executable(), files.file("tayga"));
    const maps = ["map 192.0.2.10 2001:db8:c::1", `map ${HOST4.own} ${HOST4.translated}`];
    const conf = writeConf(lab, "ipv6-addr 2001:db8:7::1", "workers 2", ...maps);
    gateway.sysctl(FORWARDING);
    gateway.must(`ip tuntap add nat64 mode tun; ip link set nat64 up; ip route add ${PREFIX} dev nat64
    ip route add 192.0.2.10 dev nat64; ip route add 2001:db8:c::/64 via ${HOST6.own}`);
    const logs = await withLogs(gateway, [
      files.file("tayga"),
      "-c",
      conf,
      "--journal",
      "-p",
      files.file("far.pid"),
    ])
      .prints(/PRIORITY=6\nSYSLOG_IDENTIFIER=tayga\nMESSAGE=ready: .* workers=1/);
    using _ = owning(Number(read(files.file("far.pid"))));
    assert.match(logs.stdout, /made with one queue/);

    const clatConf =
      `tun-device clat\nprefix ${PREFIX}\nipv4-addr 192.0.0.2\nmap 192.0.0.1 2001:db8:c::1\nworkers 2\n`;
    const command = [files.file("tayga"), "--config", files.file("clat.conf", clatConf)];
    host6.must([...command, "--mktun"]);
    assert.match(host6.must("ip -d link show clat"), /multi_queue.*persist on user root/);
    host6.must(
      `echo 1 > /proc/sys/net/ipv6/conf/all/forwarding; ip link set clat up; ip address add 192.0.0.1 dev clat
    ip route add 2001:db8:c::1 dev clat; ip route add default dev clat mtu 1260`,
    );
    const clat = await host6.start([...command, "--nodetach", "-d", "-p", files.file("pid")]).prints(
      /ready: /,
    );
    assert.match(clat.stdout, /^ready: .* workers=2/m);
    assertPings({ client: host6, target: HOST4.own });
    for (const host of [host6, gateway]) {
      assert.match(
        host.must([executable(), "xlat", "doctor"]),
        /Faults: 0. Warnings: 0/,
      );
    }
    assert.deepEqual([await clat.signal("SIGTERM").ends(), existsSync(files.file("pid"))], [0, false]);
    host6.must([...command, "--rmtun"]);
    assert.notEqual(host6.run("ip link show clat").status, 0);
  },
);
