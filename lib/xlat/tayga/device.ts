// TAYGA's device, which may be persistent, and which gets only the set-up that tayga.conf asks for.
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import type { Netlink, Request } from "../../os/netlink.ts";
import { addAddress, addRoute, setLinkUp } from "../../os/rtnetlink.ts";
import { attachTun, createTun, setTunPersistence, type TunDevice } from "../../os/tun.ts";
import { readTunState, type TunState } from "../../os/tun_state.ts";
import { log } from "../../service/log.ts";
import type { TaygaConf } from "./conf.ts";

/** The device of this name, if there is one. It must be ours to take. */
function findIdle(netlink: Netlink, name: string): TunState | undefined {
  const state = readTunState(netlink, name);
  if (state?.isTun === false) {
    throw new NatkitError("in-use", `${name} exists, and is not a TUN device`, "Change tun-device.");
  }
  if (state?.isBusy) {
    throw new NatkitError(
      "in-use",
      `another program has ${name} open`,
      "Stop it first, or change tun-device.",
    );
  }
  return state;
}

export function makePersistent(netlink: Netlink, conf: TaygaConf): string {
  const name = conf["tun-device"][0].value;
  if (findIdle(netlink, name)) return `The persistent device ${name} is already there.`;
  setTunPersistence(name, true, conf.workers[0].value > 1);
  return `Created the persistent device ${name}.`;
}

export function removePersistent(netlink: Netlink, conf: TaygaConf): string {
  const name = conf["tun-device"][0].value;
  const state = findIdle(netlink, name);
  if (state === undefined) return `There is no device ${name} to remove.`;
  setTunPersistence(name, false, state.isMultiQueue);
  return `Removed the persistent device ${name}.`;
}

export function openDevice(netlink: Netlink, conf: TaygaConf): TunDevice {
  const [name, workers] = [conf["tun-device"][0].value, conf.workers[0].value];
  const state = findIdle(netlink, name);
  const device = state ? attachTun(name, workers, state.isMultiQueue) : createTun(name, workers);
  for (const fallback of device.fallbacks) log.warn`${fallback}`;
  if (state && device.queues.length < workers) {
    log.warn`${name} was made with one queue, so one worker serves it; --rmtun and --mktun make it anew`;
  }
  return device;
}

/** Applies `tun-up`, `tun-ip` and `tun-route`. A persistent device may have them from an earlier run. */
export function setUpDevice(netlink: Netlink, device: number, conf: TaygaConf): void {
  const apply = (origin: string, action: string, request: Request): void => {
    try {
      netlink.request(request);
    } catch (cause) {
      if (systemCode(cause) === "EEXIST") return;
      const remedy = systemCode(cause) === "ENETDOWN"
        ? 'Add "tun-up yes".'
        : "Run it as root, and check that the device has this family turned on.";
      throw new NatkitError("failed", `${origin}: cannot ${action}: ${messageOf(cause)}`, remedy, { cause });
    }
  };
  for (const { value, origin } of conf["tun-up"]) {
    if (value) apply(origin, "set the device up", setLinkUp(device));
  }
  for (const { value, origin } of conf["tun-ip"]) {
    apply(origin, "add the address", addAddress(device, value.address, value.length));
  }
  for (const { value: prefix, origin } of conf["tun-route"]) {
    apply(origin, "add the route", addRoute({ prefix, device }, "last"));
  }
}
