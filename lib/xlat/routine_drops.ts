/** A healthy translator has these: the kernel's multicast, traceroute, and path MTU discovery. */
export const ROUTINE_DROPS: readonly string[] = [
  "dropIllegalSource",
  "dropIllegalDestination",
  "dropHopLimit",
  "dropTooBig",
];
