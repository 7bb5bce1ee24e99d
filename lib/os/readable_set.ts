import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { EPOLL_CTL_ADD, EPOLLIN } from "./socket_constants.ts";

/** One descriptor that is readable while any of its members is, so that one thread can watch them all. */
export class ReadableSet {
  readonly descriptor: number = checked(libc().epoll_create1(O_CLOEXEC));
  /** An epoll_event. Its data is not used, so its layout does not matter. */
  readonly #event = Uint32Array.of(EPOLLIN, 0, 0, 0);

  /** A member leaves when it is closed. Throws a `SystemError`. */
  add(member: number): void {
    checked(libc().epoll_ctl(this.descriptor, EPOLL_CTL_ADD, member, addressOf(this.#event)));
  }

  close(): void {
    libc().close(this.descriptor);
  }
}
