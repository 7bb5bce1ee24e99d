// An eventfd, by which one thread ends another's sleep in poll(2) or epoll_wait(2).
import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";

const ONE = BigUint64Array.of(1n);
const discarded = new BigUint64Array(1);

export function createWakeup(): number {
  return checked(libc().eventfd(0, O_NONBLOCK | O_CLOEXEC));
}

export function wake(wakeup: number): void {
  checked(libc().write(wakeup, addressOf(ONE), ONE.byteLength));
}

/** Makes it unreadable again. */
export function clearWakeup(wakeup: number): void {
  libc().read(wakeup, addressOf(discarded), discarded.byteLength);
}
