// Linux's C library. Structures here and in its users are laid out for x86-64 and AArch64.
import process from "node:process";
import { getSystemErrorMap } from "node:util";
import { messageOf, NatkitError } from "../base/errors.ts";
import { type Functions, intReader, openLibrary, type Signature } from "./ffi.ts";

const SIGNATURES = {
  __errno_location: ["word"],
  open: ["int", "bytes", "int", "int"],
  close: ["int", "int"],
  read: ["int", "int", "word", "word"],
  write: ["int", "int", "word", "word"],
  ioctl: ["int", "int", "word", "word"],
  poll: ["int", "word", "word", "int"],
  eventfd: ["int", "int", "int"],
  flock: ["int", "int", "int"],
  clock_gettime: ["int", "int", "bytes"],
  usleep: ["int", "int"],
  sigprocmask: ["int", "int", "bytes", "bytes"],
  prctl: ["int", "int", "word"],
  socket: ["int", "int", "int", "int"],
  getsockopt: ["int", "int", "int", "int", "bytes", "bytes"],
  setsockopt: ["int", "int", "int", "int", "bytes", "int"],
  bind: ["int", "int", "bytes", "int"],
  connect: ["int", "int", "bytes", "int"],
  getsockname: ["int", "int", "bytes", "bytes"],
  listen: ["int", "int", "int"],
  accept4: ["int", "int", "bytes", "bytes", "int"],
  send: ["int", "int", "bytes", "word", "int"],
  recv: ["int", "int", "bytes", "word", "int"],
  recvmmsg: ["int", "int", "word", "int", "int", "word"],
  sendmmsg: ["int", "int", "word", "int", "int"],
  epoll_create1: ["int", "int"],
  epoll_ctl: ["int", "int", "int", "int", "word"],
  epoll_wait: ["int", "int", "word", "int", "int"],
  openlog: ["int", "bytes", "int", "int"],
  syslog: ["int", "int", "bytes", "bytes"],
  if_nametoindex: ["int", "bytes"],
  unshare: ["int", "int"],
  setns: ["int", "int", "int"],
  syscall: ["int", "word", "word", "bytes", "word"],
} as const satisfies Record<string, Signature>;

export type Libc = Functions<typeof SIGNATURES> & { errno(): number };

export const O_RDWR = 2;
export const O_CREAT = 0x40;
export const O_NONBLOCK = 0x800;
export const O_CLOEXEC = 0x80000;

let loaded: Libc | undefined;

/** `purpose` completes "... needs Linux". */
export function requireLinux(purpose = "this command"): void {
  if (process.platform === "linux") return;
  throw new NatkitError(
    "unsupported",
    `${purpose} needs Linux, and this is ${process.platform}`,
    "Run it on a Linux host. A service's --check, and translating a capture with --read and --write, work anywhere.",
  );
}

/** Opens the library on first use. `purpose` is as for `requireLinux`. */
export function libc(purpose?: string): Libc {
  if (loaded) return loaded;
  requireLinux(purpose);
  const functions = openLibc(SIGNATURES);
  return loaded = { ...functions, errno: intReader(functions.__errno_location()) };
}

export function openLibc<const Signatures extends Record<string, Signature>>(
  signatures: Signatures,
): Functions<Signatures> {
  requireLinux();
  try {
    return openLibrary("libc.so.6", signatures);
  } catch (cause) {
    throw new NatkitError(
      "unsupported",
      `cannot load the C library: ${messageOf(cause)}`,
      "Use a system with glibc. Under Deno, pass --allow-all.",
      { cause },
    );
  }
}

/** A failed system call. `code` is the POSIX name, as on the errors of `node:fs`. */
export class SystemError extends Error {
  readonly code: string;

  constructor(errno: number) {
    const [code, text] = getSystemErrorMap().get(-errno) ?? [`E${errno}`, `error ${errno}`];
    super(text);
    this.code = code;
  }
}

/** Passes on the result of a call, or throws its `errno`. */
export function checked(result: number): number {
  if (result < 0) throw new SystemError(libc().errno());
  return result;
}
