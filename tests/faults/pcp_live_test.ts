import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  CARRIER,
  carrierLab,
  HOME,
  HOME_WAN,
  HOST,
  isReachable,
  NEIGHBOUR,
  output,
  upnpc,
} from "../igd/lab.ts";
import { Sockets, Way } from "../interop/pcp_server_support.ts";
import { ceLab, GATEWAY, gatewayLab, INSIDE, OUTSIDE, startLoad, statusOf } from "../lab/pcp.ts";
import { CUSTOMERS, SHARED, startXlat, TYPES } from "../lab/softwire.ts";
import { HOST4, startNatkit } from "../lab/topologies.ts";
import { request } from "../pcp/server_fixture.ts";
import { makeCertificate } from "../support/certificates.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { PROMETHEUS_CLIENT, scrape } from "../support/metrics.ts";
import { testNeeding } from "../support/needs.ts";
import { asUnit, FAULT_NEEDS, stateDisk, wallClock, withoutDescriptors } from "./support.ts";

const SERVER = "pcp server --internal lan --external wan --min-lifetime 1";
const [METRICS, YEAR] = ["127.0.0.1:9100", 365 * 86_400];
const words = (line) => line.split(" ");

const counts = (lab, kind, name) =>
  eventually(async () => (await statusOf(lab, kind)).counters[name] > 0, () => name);
const metricsOf = async (host) => Object.entries(await scrape(METRICS, (command) => host.start(command)));

const client = (host, line, program = [executable()]) =>
  host.start([...program, ...words(`pcp ${line} --json --timeout 30`)]);

async function ask(...args) {
  const child = client(...args);
  await child.closed;
  return JSON.parse(child.stdout || assert.fail(child.stderr));
}

/** A read-only disk stops the start with its reason, and a damaged file is kept and reported. */
async function assertStateFaultsAreReported(disk, name, host, command) {
  disk.readOnly();
  assert.match(await output(host, command), new RegExp(`natkit: cannot .*${name}.*read-?only`));
  disk.writable();
  const damaged = disk.damage(name);
  const service = await host.start(command).prints(/ ready: /);
  assert.match(service.stderr, /keeping .*\.unread/);
  assert.deepEqual(readFileSync(join(disk.path, `${name}.unread`)), damaged);
}

async function server() {
  await using lab = await gatewayLab();
  const { inside, gateway, outside } = lab;
  const [disk, clock] = [stateDisk(lab), wallClock(lab)];
  const program = asUnit(lab, "natkit-pcp-server.service", clock.env);
  const flags = words(`${SERVER} --max-ports-per-host 32 --third-party ${INSIDE.ipv4} --metrics ${METRICS}`);
  let service = await startNatkit(gateway, flags, program);
  const way = await Way.open(
    new Sockets(inside, INSIDE.ipv4),
    new Sockets(outside, OUTSIDE.ipv4),
    GATEWAY.lan,
  );
  const mapping = await way.map({ port: 2000, suggest: 6000 });
  // Each check is a new flow, beside one that runs throughout.
  let source = 4000;
  const assertCarries = () => Promise.all([way.enters(mapping), way.enters(mapping, ++source)]);
  await assertCarries();

  const own = ["env", `NATKIT_STATE_DIR=${lab.files.file("client")}`, executable()];
  const neighbour = "192.168.1.11";
  inside.must(`ip address add ${neighbour}/24 dev eth0`);
  assert.equal(
    (await ask(inside, `map udp 2001 --third-party ${neighbour}`, own)).internalAddress,
    neighbour,
  );
  const other = new Sockets(inside, neighbour);
  await other.listen(2001);
  await other.gets(2001, way.outside.send(4000, [GATEWAY.wan, 2001]));
  const keep = () =>
    client(inside, "map udp 2002 --keep --external-port 6002", own).prints(/"mapped".*"externalPort":6002/);
  await (await keep()).signal("SIGKILL").ends();
  const kept = await keep();

  await clock.jump(-YEAR, service);
  await way.map({ port: 2000 });
  await clock.jump(YEAR, service);
  await assertCarries();
  await service.signal("SIGKILL").ends();
  await way.enters(mapping);
  service = await startNatkit(gateway, flags, asUnit(lab, "natkit-pcp-server.service"));
  await assertCarries();

  for (const link of ["wan", "lan"]) gateway.must(`ip link set ${link} down; ip link set ${link} up`);
  // A link takes a moment to carry packets again.
  const sent = [];
  await eventually(() => {
    sent.push(way.outside.send(4000, mapping.door));
    return way.inside.at(2000).some(({ payload }) => sent.includes(payload));
  });
  await assertCarries();

  const flood = startLoad(inside, "pcpFlood", neighbour, GATEWAY.lan, 1000, 30);
  for (const name of ["requestsOverQuota", "requestsThrottled"]) await counts(lab, "pcp", name);
  await assertCarries();
  assert.ok((await statusOf(lab, "pcp")).mappedPorts <= 32 + 3);
  await flood.signal("SIGKILL").ends();
  assert.ok(
    (await metricsOf(gateway)).some(([name, value]) => /requests_over_quota/.test(name) && value > 0),
  );
  await eventually(async () => (await ask(inside, "announce", own)).result === "SUCCESS");

  // The address changes while the disk is full and there are no descriptors.
  disk.fill();
  let port = 2100;
  await eventually(async () => {
    await way.map({ port: 2000 });
    const { result } = await way.inside.ask(GATEWAY.lan, { port: ++port });
    return result === "NO_RESOURCES" || !await way.map({ port, lifetime: 0 });
  });
  await way.map({ port: 2000 });
  {
    using _ = withoutDescriptors(service.pid);
    way.inside.send(4999, [GATEWAY.lan, 5351], request({ from: INSIDE.ipv4, port: 2000 }));
    await assertCarries();
    gateway.must(`ip address del ${GATEWAY.wan}/24 dev wan; ip address add 11.0.0.9/24 dev wan`);
    await service.prints(/cannot follow|address is 11\.0\.0\.9/);
  }
  await kept.prints(/"mapped".*"externalAddress":"11\.0\.0\.9","externalPort":6002/);
  mapping.door[0] = "11.0.0.9";
  await assertCarries();
  disk.free();
  await eventually(async () => (await way.inside.ask(GATEWAY.lan, { port })).result === "SUCCESS");
  await kept.signal("SIGTERM").prints(/"stopped","result":"SUCCESS"/);

  assert.equal(await service.signal("SIGTERM").ends(), 0);
  await assertStateFaultsAreReported(disk, "pcp-server-wan.sqlite", gateway, [...program, ...flags]);
  assert.equal((await way.map({ port: 2000 })).external, "11.0.0.9:2000");
}

/** Opens 16 idle connections from each of nine addresses, and stays. */
const CROWD = `import socket, time
held = [socket.create_connection(("${HOME}", 5000), source_address=(f"192.168.1.{100 + n // 16}", 0)) for n in range(144)]
time.sleep(60)`;

async function igd() {
  await using lab = await carrierLab(true);
  const { inside, home, carrier } = lab;
  const [disk, clock] = [stateDisk(lab), wallClock(lab)];
  const program = asUnit(lab, "natkit-igd.service", clock.env);
  const elsewhere = ["RUN", "STATE"].map((kind) => `NATKIT_${kind}_DIR=${lab.files.file(`carrier-${kind}`)}`);
  await startNatkit(carrier, words(SERVER), ["env", ...elsewhere, executable()]);
  const flags = words(`pcp igd --internal lan --external wan --server ${CARRIER} --metrics ${METRICS}`);
  let service = await startNatkit(home, flags, program);
  const add = (port, gateway) => upnpc(lab, `-a @ ${port} ${port + 1000} UDP 3600`, gateway);
  const assertCarries = () => eventually(() => isReachable(lab, "udp", 8001));
  await eventually(async () => /is redirected/.test(await add(7001)));

  await clock.jump(-YEAR, service);
  assert.match(await add(7001), /is redirected/);
  await clock.jump(YEAR, service);
  await assertCarries();
  await service.signal("SIGKILL").ends();
  service = await startNatkit(home, flags, asUnit(lab, "natkit-igd.service"));
  await assertCarries();

  inside.must(
    Array.from({ length: 9 }, (_, n) => `ip address add 192.168.1.${100 + n}/24 dev eth0`).join("\n"),
  );
  const crowds = [inside.start(["python3", "-c", CROWD])];
  await counts(lab, "igd", "connectionsRefused");
  crowds.push(startLoad(inside, "upnpFlood", NEIGHBOUR, HOME, 200, 30));
  await counts(lab, "igd", "searchRepliesLimited");
  await assertCarries();
  for (const crowd of crowds) await crowd.signal("SIGKILL").ends();
  assert.ok((await metricsOf(home)).some(([name, value]) => /connections_refused/.test(name) && value > 0));

  disk.fill();
  await eventually(async () =>
    /is redirected/.test(await add(7001)) && /restart would lose/.test(service.stderr)
  );
  assert.match(await add(7002), /failed with code 501/);
  disk.free();
  {
    using _ = withoutDescriptors(service.pid);
    home.must(`ip link set lan down; ip address del ${HOME}/24 dev lan; ip address add 192.168.1.2/24 dev lan
      ip link set lan up; ip address del ${HOME_WAN}/24 dev wan; ip address add 100.64.0.3/24 dev wan
      ip route replace default via ${CARRIER}`);
    // A connection that closes late frees a descriptor.
    await service.prints(/cannot follow|lan has changed/);
  }
  inside.must(`ip route replace default via 192.168.1.2 src ${HOST}`);
  await eventually(async () => /is redirected/.test(await add(7003, "192.168.1.2")), () => service.stderr);
  await eventually(() => isReachable(lab, "udp", 8003));

  assert.equal(await service.signal("SIGTERM").ends(), 0);
  await assertStateFaultsAreReported(disk, "igd-lan.db", home, [...program, ...flags]);
}

async function authenticatingCe(type) {
  await using lab = await ceLab();
  const [customer] = CUSTOMERS;
  const { cert, key } = makeCertificate(lab.files, "gateway", "DNS:gateway.example");
  const flags =
    `${TYPES[type].customer(customer)} --workers 1 --pcp ${customer.gateway} --pcp-require-auth ` +
    `--pcp-cert ${cert} --pcp-pkey ${key} --pcp-user alice:secret`;
  const [service] = await Promise.all([
    startXlat(lab.ce, "ce1", flags),
    startXlat(lab.br, "br0", `${TYPES[type].provider(lab)} --workers 1`),
  ]);
  const [inside, outside] = [new Sockets(lab.lan, customer.host), new Sockets(lab.far, HOST4.own)];
  await inside.listen(2000);
  const flood = startLoad(lab.lan, "pcpFlood", customer.host, customer.gateway, 200, 30);
  await eventually(async () => (await statusOf(lab, "ce1")).counters.authHalfOpenDropped > 0);
  await flood.signal("SIGKILL").ends();
  const { authHalfOpen, mappings } = await statusOf(lab, "ce1");
  assert.deepEqual([authHalfOpen, mappings], [16, 0]);
  const { externalAddress, externalPort } = await ask(
    lab.lan,
    `map udp 2000 --user alice:secret --ca ${cert}`,
  );
  assert.equal(externalAddress, SHARED);
  await inside.gets(2000, outside.send(4000, [SHARED, externalPort]));
  await service.signal("SIGKILL").ends();
  await startXlat(lab.ce, "ce1", flags);
  await inside.gets(2000, outside.send(4001, [SHARED, externalPort]));
}

async function silentRadius() {
  await using lab = await gatewayLab();
  const { cert } = makeCertificate(lab.files, "radius", "DNS:radius.example");
  const radius = new Sockets(lab.outside, OUTSIDE.ipv4);
  await radius.listen(1812);
  const flags = words(`${SERVER} --radius ${OUTSIDE.ipv4} --radius-secret secret`);
  const service = await startNatkit(lab.gateway, flags, asUnit(lab, "natkit-pcp-server.service"));
  assert.equal(
    (await ask(lab.inside, `map udp 2000 --user a:b --ca ${cert}`)).result,
    "AUTHENTICATION_FAILED",
  );
  await service.prints(/no valid reply from the RADIUS server/);
  await eventually(() => radius.at(1812).length === 3);
}

testNeeding(
  [...FAULT_NEEDS, "nft", "python3", "upnpc", "openssl", PROMETHEUS_CLIENT],
  "the PCP server, its client, the IGD and a CE come through their faults",
  async () => {
    // Side by side, since each spends most of its time waiting.
    const labs = [
      silentRadius(),
      server(),
      igd(),
      authenticatingCe("map-e").then(() => authenticatingCe("lw4o6")),
    ];
    const failures = (await Promise.allSettled(labs)).flatMap(({ reason }) => reason?.stack ?? []);
    assert.equal(failures.join("\n\n"), "");
  },
);
