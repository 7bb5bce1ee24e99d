import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";

/** Whether nobody will read what is written to this pipe, socket or terminal. A reader that is only slow still will. */
export function hasLostReader(descriptor: number): boolean {
  // With no event asked for, poll(2) reports only an error or a hang-up.
  const interest = Int32Array.of(descriptor, 0);
  return libc().poll(addressOf(interest), 1, 0) > 0;
}
