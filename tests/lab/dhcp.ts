// DHCP servers on the provider's side of `softwireLab`, and our client on the customers'.
import { mkdirSync } from "node:fs";
import { eventually } from "../support/child.ts";
import { executable, mustRun, run } from "../support/cli.ts";
import { startNatkit } from "./topologies.ts";

/** Even without duplicate detection, a new address is tentative until the kernel gets round to it. */
export const hasLinkLocal = (host, device) =>
  host.must(`ip -6 address show dev ${device} scope link -tentative`).includes("fe80");

/** What `dhcp encode --format kea` gives for these arguments. */
export const keaOptions = (words) =>
  JSON.parse(
    mustRun([executable(), "dhcp", "encode", "--format", "kea", ...words.split(" ")]),
  )["option-data"];

export const rawOption = (code, data) => ({ space: "dhcp6", code, "csv-format": false, data });

/** Starts Debian's kea-dhcp4 or kea-dhcp6. Its `write` replaces the settings in its file. */
export async function startKeaDaemon(host, family, device, settings) {
  const folder = host.lab.files.file(`kea-${device}`);
  mkdirSync(folder, { recursive: true });
  const name = `kea-dhcp${family}`;
  const common = {
    "interfaces-config": { interfaces: [device] },
    "lease-database": { type: "memfile", persist: false },
    loggers: [{ name, severity: "INFO", output_options: [{ output: "stdout", flush: true }] }],
  };
  const write = (next) =>
    host.lab.files.file(
      `kea-${device}/${name}.json`,
      JSON.stringify({ [`Dhcp${family}`]: { ...common, ...next } }),
    );
  // Kea opens no socket on a link that has no link-local address yet.
  await eventually(() => hasLinkLocal(host, device));
  const folders = ["PIDFILE", "LOCKFILE"].map((kind) => `KEA_${kind}_DIR=${folder}`);
  const kea = await host.start(["env", ...folders, name, "-c", write(settings)]).prints(/DHCP._STARTED/);
  return Object.assign(kea, { write });
}

/** Kea's DHCPv6 server on one of the core's links. `pool` is one /56, or absent. */
export async function startKea(core, device, settings) {
  const expand = ({ pool, options, seconds: [t1, t2, valid] = [1000, 2000, 4000], ...more }) => ({
    "server-id": { type: "EN", "enterprise-id": 32473, identifier: "0102", persist: false },
    "renew-timer": t1,
    "rebind-timer": t2,
    "preferred-lifetime": valid,
    "valid-lifetime": valid,
    "option-data": options,
    subnet6: [{
      id: 1,
      subnet: "2001:db8::/32",
      interface: device,
      "pd-pools": pool ? [{ prefix: pool.split("/")[0], "prefix-len": 56, "delegated-len": 56 }] : [],
    }],
    ...more,
  });
  const kea = await startKeaDaemon(core, 6, device, expand(settings));
  return Object.assign(kea, {
    async reconfigure(next) {
      kea.write(expand(next));
      const log = kea.mark(["stdout"]);
      kea.signal("SIGHUP");
      await log.prints(/RECONFIGURATION_SUCCESS/);
    },
  });
}

/** Runs natkit with a state directory, and so a DUID, of this host's own. */
export const onCustomer = (host, words, program = [executable()]) =>
  host.start([
    "env",
    `NATKIT_STATE_DIR=${host.lab.files.file(host.namespace)}`,
    ...program,
    ...words.split(" "),
  ]);

/** Waits for a status that has these values, and returns it. */
export const statusBecomes = (lab, tun, wanted, service) =>
  eventually(() => {
    // It exits with 1 if some other service is too busy to answer.
    const { services } = JSON.parse(run([executable(), "status", "--json"], { env: lab.env }).stdout);
    const status = services.find(({ name }) => name === tun);
    return Object.entries(wanted).every(([key, value]) => status?.[key] === value) && status;
  }, () => `${JSON.stringify(wanted)} after:\n${service.stderr}`);

/** Our own server. It offers at once, so that clients do not wait for another. */
export async function startDhcpServer(host, devices, words) {
  await eventually(() => devices.every((device) => hasLinkLocal(host, device)));
  const interfaces = devices.map((device) => `--interface ${device}`).join(" ");
  return await startNatkit(host, `dhcp server ${interfaces} --preference 255 ${words}`.split(" "), [
    executable(),
  ]);
}
