// What the kernel says of a device that may be a TUN device (IFLA_TUN_*, since Linux 4.15).
import { type Netlink, parseAttributes } from "./netlink.ts";

const GET_LINK = 18;
const Ifla = { name: 3, mtu: 4, carrier: 33, linkInfo: 18, kind: 1, data: 2 } as const;
const IflaTun = { type: 3, multiQueue: 7 } as const;
const IFF_TUN = 1;

export interface TunState {
  readonly index: number;
  readonly mtu: number;
  readonly isTun: boolean;
  readonly isMultiQueue: boolean;
  /** A program has it open. */
  readonly isBusy: boolean;
}

/** Undefined if no device has this name. */
export function readTunState(netlink: Netlink, name: string): TunState | undefined {
  const text = (bytes?: Uint8Array): string => new TextDecoder().decode(bytes?.subarray(0, -1));
  const word = (bytes: Uint8Array): number => new DataView(bytes.buffer, bytes.byteOffset).getUint32(0, true);
  return netlink.dump(GET_LINK, new Uint8Array(16), ({ body }) => {
    const link = parseAttributes(body.subarray(16));
    if (text(link.get(Ifla.name)) !== name) return undefined;
    const info = parseAttributes(link.get(Ifla.linkInfo) ?? new Uint8Array());
    const tun = parseAttributes(info.get(Ifla.data) ?? new Uint8Array());
    return {
      index: word(body.subarray(4)),
      mtu: word(link.get(Ifla.mtu) ?? new Uint8Array(4)),
      isTun: text(info.get(Ifla.kind)) === "tun" && (tun.get(IflaTun.type)?.[0] ?? IFF_TUN) === IFF_TUN,
      isMultiQueue: tun.get(IflaTun.multiQueue)?.[0] === 1,
      isBusy: link.get(Ifla.carrier)?.[0] === 1,
    };
  }).at(0);
}
