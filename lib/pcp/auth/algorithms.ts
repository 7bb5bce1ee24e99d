// The algorithms that a session can agree on, by their IKEv2 transform IDs (RFC 7652 sections 5.7 and 5.8).
import type { PcpOption } from "../wire/options.ts";

/** RFC 4868. Each is an HMAC, and a MAC is the first half of it. The best come first. */
const PRFS = [{ id: 7, hash: "sha512" }, { id: 5, hash: "sha256" }];
const MACS = [{ id: 14, hash: "sha512", bytes: 32 }, { id: 12, hash: "sha256", bytes: 16 }];

export interface Suite {
  readonly prf: typeof PRFS[number];
  readonly mac: typeof MACS[number];
}

type AlgorithmOption = Extract<PcpOption, { type: "PRF" | "MAC_ALGORITHM" }>;

export const OFFER: readonly AlgorithmOption[] = [
  ...PRFS.map(({ id }) => ({ type: "PRF", value: id } as const)),
  ...MACS.map(({ id }) => ({ type: "MAC_ALGORITHM", value: id } as const)),
];

export function algorithmsIn(options: readonly PcpOption[]): AlgorithmOption[] {
  return options.filter((option) => option.type === "PRF" || option.type === "MAC_ALGORITHM");
}

function names(options: readonly PcpOption[], type: AlgorithmOption["type"], id: number): boolean {
  return options.some((option) => option.type === type && option.value === id);
}

/** The best of those that the options name. */
export function chooseSuite(options: readonly PcpOption[]): Suite | undefined {
  const prf = PRFS.find(({ id }) => names(options, "PRF", id));
  const mac = MACS.find(({ id }) => names(options, "MAC_ALGORITHM", id));
  return prf && mac && { prf, mac };
}

export function optionsOfSuite({ prf, mac }: Suite): PcpOption[] {
  return [{ type: "PRF", value: prf.id }, { type: "MAC_ALGORITHM", value: mac.id }];
}

/** Section 3.1.3: whether the client saw the set that the server sent, in any order. */
export function repeatsOffer(options: readonly PcpOption[]): boolean {
  return OFFER.every(({ type, value }) => names(options, type, value)) &&
    algorithmsIn(options).every(({ type, value }) => names(OFFER, type, value));
}
