// A live translator that behaves toward the host as TAYGA does.
import { chownSync, existsSync, mkdirSync } from "node:fs";
import { join, relative } from "node:path";
import { invalidInput, locate, NatkitError } from "../../base/errors.ts";
import { fileError, readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { formatEam } from "../../map/eam.ts";
import { Netlink } from "../../os/netlink.ts";
import { dropPrivileges, type Identity } from "../../os/privileges.ts";
import { readQueueDrops } from "../../os/tun.ts";
import { readTunState, type TunState } from "../../os/tun_state.ts";
import type { Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { StateFile } from "../gateway/state_file.ts";
import { describeTranslator, type TranslatorPlan } from "../gateway/status.ts";
import { UserspaceDatapath } from "../userspace/datapath.ts";
import { parseMapFile, type TaygaConf } from "./conf.ts";
import { openDevice, setUpDevice } from "./device.ts";
import { LeaseKeeper, loadLeases } from "./lease_keeper.ts";
import { allocateLeases } from "./leases.ts";
import { openLeases, type TaygaRules } from "./mapper.ts";
import { packetNotices } from "./notices.ts";
import { combineMaps, configureTayga, type Maps } from "./settings.ts";

const MOST_MAPS_SHOWN = 16;

export interface TaygaSetup {
  readonly file: string;
  /** Completed. */
  readonly conf: TaygaConf;
  readonly identity: Identity;
  /** The directory to make the root. */
  readonly jail: string | undefined;
}

/** Reads the `map-file`, from inside `jail` if the process is there by now. */
export function readMaps(conf: TaygaConf, jail?: string): Maps {
  return combineMaps(
    conf,
    conf["map-file"].flatMap(({ value, origin }) =>
      parseMapFile(locate(origin, () => readTextFile(seenFrom(jail, value))), value)
    ),
  );
}

function seenFrom(jail: string | undefined, path: string): string {
  if (jail === undefined) return path;
  const inside = relative(jail, path);
  if (!inside.startsWith("../")) return `/${inside}`;
  throw invalidInput(`${quote(path)} is outside the chroot`, "Move it into data-dir, or restart to read it.");
}

export function startTayga(setup: TaygaSetup, maps: Maps): Promise<Service<Maps>> {
  return UndoList.building((undo) => assemble(setup, maps, undo));
}

async function assemble(setup: TaygaSetup, firstMaps: Maps, undo: UndoList): Promise<Service<Maps>> {
  const { file, conf, identity, jail } = setup;
  const [pool, directory] = [conf["dynamic-pool"].at(0)?.value, conf["data-dir"].at(0)?.value];
  const logged = conf.log.flatMap(({ value }) => value);
  const netlink = new Netlink();
  undo.add(() => netlink.close());
  const device = openDevice(netlink, conf);
  undo.add(device.close);
  const deviceState = (): TunState => {
    const state = readTunState(netlink, device.name);
    if (state) return state;
    throw new NatkitError("not-found", `the device ${device.name} is gone`, "Start natkit again.");
  };

  const memory = pool && allocateLeases(pool);
  const planWith = (maps: Maps): TranslatorPlan & { config: { rules: TaygaRules } } => ({
    config: configureTayga(conf, maps, memory, deviceState().mtu),
    explain: undefined,
    notices: packetNotices(logged),
    modeDetails: {
      ...Object.fromEntries(conf.prefix.map(({ value }) => ["prefix", formatPrefix(value)])),
      pool: pool ? [formatPrefix(pool)] : [],
      eamCount: maps.list.length,
      firstEams: maps.list.slice(0, MOST_MAPS_SHOWN).map(formatEam),
      config: file,
    },
  });
  let plan = planWith(firstMaps);
  let leases = openLeases(plan.config.rules);
  const leaseFile = directory === undefined ? undefined : new StateFile(join(directory, "dynamic.map"));
  if (directory && (pool || jail)) makeDataDirectory(directory, identity);
  if (leases && leaseFile) loadLeases(leases, leaseFile);
  else if (leases) log.warn`without data-dir, a restart forgets the dynamic pool's leases`;

  let keeper: LeaseKeeper | undefined;
  undo.add(() => keeper?.stop());
  const datapath = new UserspaceDatapath(device, plan);
  undo.add(() => datapath.stop());
  await datapath.serving;
  setUpDevice(netlink, deviceState().index, conf);

  return {
    ...describeTranslator(
      device,
      { userspace: datapath },
      () => plan,
      () => ({ leaseCount: leases?.count ?? 0 }),
    ),
    stop: () => undo.run(),
    confine() {
      // The first call opens a file that the chroot will hide.
      readQueueDrops(device.name);
      dropPrivileges(identity, jail);
      if (leaseFile) leaseFile.path = seenFrom(jail, leaseFile.path);
      const first = leases;
      keeper = first &&
        new LeaseKeeper(
          () => leases ?? first,
          leaseFile,
          logged.includes("dyn"),
        );
    },
    reload(maps) {
      datapath.reconfigure(plan = planWith(maps));
      leases = openLeases(plan.config.rules);
      keeper?.flush();
    },
  };
}

function makeDataDirectory(directory: string, { uid = -1, gid = -1 }: Identity): void {
  if (existsSync(directory)) return;
  try {
    mkdirSync(directory, { recursive: true });
    if (uid >= 0) chownSync(directory, uid, gid);
  } catch (cause) {
    throw fileError("failed", "create the data-dir", directory, cause);
  }
}
