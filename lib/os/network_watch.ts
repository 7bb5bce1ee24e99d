import { type Message, Netlink } from "./netlink.ts";
import { DROP, type Filter, finish, jumpIfEqual, KEEP, load } from "./socket_filter.ts";

const RTMGRP_LINK = 0x1;
/** IFADDR and ROUTE of both families. */
const ADDRESSES_AND_ROUTES = 0x10 | 0x40 | 0x100 | 0x400;
const [NEW_ROUTE, DELETE_ROUTE] = [24, 25];
const IFF_UP = 1;
const POLL_MS = 200;

/** Offsets in a notification: the low byte of its type, and a route's prefix length. */
const [TYPE, PREFIX_LENGTH] = [4, 17];
/** In the kernel, since BGP would overflow the socket, and each overflow has the watcher read every route. */
const NO_ROUTES_BUT_DEFAULT: Filter = [
  load(1, TYPE),
  jumpIfEqual(NEW_ROUTE, "route"),
  jumpIfEqual(DELETE_ROUTE, "route"),
  finish(KEEP),
  "route",
  load(1, PREFIX_LENGTH),
  jumpIfEqual(0, "default"),
  finish(DROP),
  "default",
  finish(KEEP),
].flat();

/** Calls `onChange` soon after a link, an address or a default route changes. Returns a function that stops it. */
export function watchNetwork(onChange: () => void): () => void {
  return watch(RTMGRP_LINK | ADDRESSES_AND_ROUTES, () => true, () => onChange());
}

/** The same for when one link is set up again after it was set down, however briefly. */
export function watchLinkReturn(index: number, onReturn: () => void): () => void {
  let wasUp = true;
  return watch(RTMGRP_LINK, ({ body }) => {
    const view = new DataView(body.buffer, body.byteOffset);
    if (view.getUint32(4, true) !== index) return false;
    const hadGone = !wasUp;
    wasUp = (view.getUint32(8, true) & IFF_UP) !== 0;
    return hadGone && wasUp;
  }, (isComplete) => {
    // The link may be down now without our having heard of it.
    if (!isComplete) wasUp = false;
    onReturn();
  });
}

/** Notifications that the kernel had to discard may have mattered. */
function watch(
  groups: number,
  matters: (message: Message) => boolean,
  onChange: (isComplete: boolean) => void,
): () => void {
  const listener = new Netlink({ groups, filter: NO_ROUTES_BUT_DEFAULT });
  const timer = setInterval(() => {
    let hasChanged = false;
    const isComplete = listener.drain((message) => hasChanged = matters(message) || hasChanged);
    if (hasChanged || !isComplete) onChange(isComplete);
  }, POLL_MS);
  return () => {
    clearInterval(timer);
    listener.close();
  };
}
