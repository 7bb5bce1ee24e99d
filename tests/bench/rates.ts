// What arrives, not what is sent, by iperf3 with these flags.
import { iperf } from "../lab/traffic.ts";

export const gigabits = async (way, flags) => (await iperf(way, flags)).sum_received.bits_per_second / 1e9;

/** Of 64-byte UDP datagrams. */
export const kilopackets = async (way, flags) => await gigabits(way, `-u -b 0 -l 64 ${flags}`) * 1e6 / 8 / 64;
