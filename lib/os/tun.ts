// Creating a TUN device (the kernel's Documentation/networking/tuntap).
import { readFileSync } from "node:fs";
import { invalidInput, messageOf, NatkitError, systemCode } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { addressOf, cString } from "./ffi.ts";
import { checked, type Libc, libc, O_CLOEXEC, O_NONBLOCK, O_RDWR } from "./libc.ts";

const CLONE_DEVICE = "/dev/net/tun";
const TUNSETIFF = 0x400454ca;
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

/** A device that exists, with its routes, for exactly as long as one of its queues is open. */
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
  const queues: number[] = [];
  const fallbacks: string[] = [];
  const close = (): void => queues.splice(0).forEach((queue) => system.close(queue));
  const attach = (queue: number, flags: number): void => {
    const request = new Uint8Array(40);
    request.set(cString(name));
    new DataView(request.buffer).setUint16(16, IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | flags, true);
    checked(system.ioctl(queue, TUNSETIFF, addressOf(request)));
  };

  try {
    queues.push(openCloneDevice(system));
    try {
      // Without IFF_TUN_EXCL we would join another program's device and take some of its packets.
      attach(queues[0], IFF_TUN_EXCL | IFF_MULTI_QUEUE);
    } catch (error) {
      if (systemCode(error) !== "EINVAL") throw error;
      attach(queues[0], IFF_TUN_EXCL);
      fallbacks.push("this kernel has no multi-queue TUN, so one worker does all the work");
      queueCount = 1;
    }
    while (queues.length < queueCount) {
      queues.push(openCloneDevice(system));
      attach(queues[queues.length - 1], IFF_MULTI_QUEUE);
    }
  } catch (error) {
    close();
    throw error instanceof NatkitError ? error : explainRefusal(name, error);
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

/** How many packets the kernel dropped because the device's queues were full. */
export function readQueueDrops(name: string): number {
  const row = readFileSync("/proc/self/net/dev", "utf8").split("\n").find((line) =>
    line.trim().startsWith(`${name}:`)
  );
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

function explainRefusal(name: string, cause: unknown): NatkitError {
  const code = systemCode(cause);
  if (code === "EBUSY") {
    const remedy =
      "Choose another name with --tun, or stop the program that has this one (see natkit status).";
    return new NatkitError("in-use", `the device name ${name} is in use`, remedy, { cause });
  }
  const message = `cannot create the device ${name}: ${messageOf(cause)}`;
  return code === "EPERM"
    ? new NatkitError("permission", message, "Run it as root (sudo), or with the capability CAP_NET_ADMIN.", {
      cause,
    })
    : new NatkitError("failed", message, "Try fewer --workers, and see the kernel's log.", { cause });
}
