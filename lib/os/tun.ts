// Creating a TUN device (the kernel's Documentation/networking/tuntap).
import { openSync, readSync } from "node:fs";
import process from "node:process";
import { invalidInput, messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { addressOf, cString } from "./ffi.ts";
import { checked, type Libc, libc, O_CLOEXEC, O_NONBLOCK, O_RDWR } from "./libc.ts";

const CLONE_DEVICE = "/dev/net/tun";
const TUNSETIFF = 0x400454ca;
const TUNSETPERSIST = 0x400454cb;
const TUNSETOWNER = 0x400454cc;
const TUNSETOFFLOAD = 0x400454d0;
const IFF_TUN = 0x0001;
const IFF_MULTI_QUEUE = 0x0100;
const IFF_NO_PI = 0x1000;
const IFF_VNET_HDR = 0x4000;
const IFF_TUN_EXCL = 0x8000;

/** Each needs the ones before it. USO came with Linux 6.2. */
const OFFLOADS: readonly (readonly [name: string, flags: number])[] = [["checksum", 0x01], ["tso", 0x06], [
  "uso",
  0x60,
]];

/** Unless it is persistent, a device and its routes exist for as long as one of its queues is open. */
export interface TunDevice {
  readonly name: string;
  /** One descriptor for each queue. */
  readonly queues: readonly number[];
  readonly offloads: readonly string[];
  /** What this kernel could not do, a sentence each. */
  readonly fallbacks: readonly string[];
  close(): void;
}

export function parseDeviceName(text: string): string {
  if (/^[\w.-]{1,15}$/.test(text) && !/^(\.|\.\.|all|default)$/.test(text)) return text;
  throw invalidInput(
    `${quote(text)} cannot name a network device`,
    "Use up to 15 letters, digits, dots, dashes or underscores.",
  );
}

export function createTun(
  name: string,
  queueCount: number,
  system: Libc = libc("a live translator"),
): TunDevice {
  // Without IFF_TUN_EXCL we would join another program's device and take some of its packets.
  return openQueues(name, queueCount, IFF_TUN_EXCL | IFF_MULTI_QUEUE, system);
}

/** Opens a persistent device that nobody else has open. Its maker chose whether it can have several queues. */
export function attachTun(name: string, queueCount: number, isMultiQueue: boolean): TunDevice {
  const device = openQueues(name, isMultiQueue ? queueCount : 1, isMultiQueue ? IFF_MULTI_QUEUE : 0, libc());
  return {
    ...device,
    close() {
      // Offloads outlast us, and the device's next user may not understand merged packets.
      libc().ioctl(device.queues[0], TUNSETOFFLOAD, 0);
      device.close();
    },
  };
}

/** Makes a device outlast its users, creating it if need be, or lets it go. */
export function setTunPersistence(name: string, isPersistent: boolean, isMultiQueue: boolean): void {
  const system = libc("a TUN device");
  const queue = openCloneDevice(system);
  try {
    attachQueue(system, queue, name, isMultiQueue ? IFF_MULTI_QUEUE : 0);
    // Any user may open a device that has no owner.
    checked(system.ioctl(queue, TUNSETOWNER, process.geteuid?.() ?? 0));
    checked(system.ioctl(queue, TUNSETPERSIST, Number(isPersistent)));
  } catch (error) {
    throw explainRefusal(name, error, isPersistent ? "create" : "remove");
  } finally {
    system.close(queue);
  }
}

function attachQueue(system: Libc, queue: number, name: string, flags: number): void {
  const request = new Uint8Array(40);
  request.set(cString(name));
  new DataView(request.buffer).setUint16(16, IFF_TUN | IFF_NO_PI | flags, true);
  checked(system.ioctl(queue, TUNSETIFF, addressOf(request)));
}

function openQueues(name: string, queueCount: number, firstFlags: number, system: Libc): TunDevice {
  const queues: number[] = [];
  const fallbacks: string[] = [];
  const close = (): void => queues.splice(0).forEach((queue) => system.close(queue));
  const attach = (queue: number, flags: number): void =>
    attachQueue(system, queue, name, IFF_VNET_HDR | flags);

  try {
    queues.push(openCloneDevice(system));
    try {
      attach(queues[0], firstFlags);
    } catch (error) {
      if (systemCode(error) !== "EINVAL") throw error;
      attach(queues[0], firstFlags & IFF_TUN_EXCL);
      fallbacks.push("this kernel has no multi-queue TUN, so one worker does all the work");
      queueCount = 1;
    }
    while (queues.length < queueCount) {
      queues.push(openCloneDevice(system));
      attach(queues[queues.length - 1], IFF_MULTI_QUEUE);
    }
  } catch (error) {
    close();
    throw error instanceof NatkitError
      ? error
      : explainRefusal(name, error, firstFlags & IFF_TUN_EXCL ? "create" : "open");
  }

  const offloads: string[] = [];
  let enabled = 0;
  for (const [offload, flags] of OFFLOADS) {
    if (system.ioctl(queues[0], TUNSETOFFLOAD, enabled |= flags) < 0) {
      fallbacks.push(
        `this kernel's TUN has no ${offload} offload, so the kernel does that work before we see a packet`,
      );
      break;
    }
    offloads.push(offload);
  }
  return { name, queues, offloads, fallbacks, close };
}

/** Kept open from the first use, so that it can still be read inside a chroot. */
let deviceStatistics: number | undefined;

/** How many packets the kernel dropped because the device's queues were full. */
export function readQueueDrops(name: string): number {
  deviceStatistics ??= openSync("/proc/self/net/dev", "r");
  const chunk = new Uint8Array(4096);
  let text = "";
  for (let at = 0, size; (size = readSync(deviceStatistics, chunk, 0, chunk.length, at)) > 0; at += size) {
    text += new TextDecoder().decode(chunk.subarray(0, size));
  }
  const row = text.split("\n").find((line) => line.trim().startsWith(`${name}:`));
  const TRANSMIT_DROPS = 11;
  return Number(row?.split(":")[1].trim().split(/\s+/)[TRANSMIT_DROPS] ?? 0);
}

function openCloneDevice(system: Libc): number {
  try {
    return checked(system.open(cString(CLONE_DEVICE), O_RDWR | O_NONBLOCK | O_CLOEXEC, 0));
  } catch (cause) {
    const message = `cannot open ${CLONE_DEVICE}: ${messageOf(cause)}`;
    const code = systemCode(cause);
    if (code === "EACCES") {
      throw new NatkitError(
        "permission",
        message,
        "Run it as root (sudo), or give that file its usual mode, 0666.",
        { cause },
      );
    }
    const remedy = 'Load the driver with "modprobe tun"; in a container, pass "--device /dev/net/tun".';
    throw new NatkitError(code === "EPERM" ? "permission" : "not-found", message, remedy, { cause });
  }
}

function explainRefusal(name: string, cause: unknown, action: string): NatkitError {
  const code = systemCode(cause);
  if (code === "EBUSY") {
    const remedy =
      "Choose another name with --tun, or stop the program that has this one (see natkit status).";
    return new NatkitError("in-use", `the device name ${name} is in use`, remedy, { cause });
  }
  const message = `cannot ${action} the device ${name}: ${messageOf(cause)}`;
  return code === "EPERM"
    ? new NatkitError("permission", message, "Run it as root (sudo), or with the capability CAP_NET_ADMIN.", {
      cause,
    })
    : new NatkitError("failed", message, "Try fewer --workers, and see the kernel's log.", { cause });
}
