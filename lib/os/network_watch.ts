import { Netlink } from "./netlink.ts";

/** RTMGRP_LINK, and IFADDR and ROUTE of both families. */
const GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400;
const [NEW_ROUTE, DELETE_ROUTE] = [24, 25];
const POLL_MS = 200;

/** Calls `onChange` soon after a link, an address or a default route changes. Returns a function that stops it. */
export function watchNetwork(onChange: () => void): () => void {
  const listener = new Netlink({ groups: GROUPS });
  const timer = setInterval(() => {
    let hasChanged = false;
    const isComplete = listener.drain(({ type, body }) => {
      hasChanged ||= (type !== NEW_ROUTE && type !== DELETE_ROUTE) || body[1] === 0;
    });
    if (hasChanged || !isComplete) onChange();
  }, POLL_MS);
  return () => {
    clearInterval(timer);
    listener.close();
  };
}
