import process from "node:process";
import { messageOf } from "../../../lib/base/errors.ts";
import { type NatReport, probeNat } from "../../../lib/stun/api.ts";
import { DEFAULT_SERVERS } from "../../../lib/stun/probe/servers.ts";

export type Diagnosis =
  | { readonly stage: "unasked" | "running" }
  | { readonly stage: "done"; readonly report: NatReport }
  | { readonly stage: "failed"; readonly message: string };

/** Those that `natkit stun probe` would ask. */
export function diagnosisServers(listed = process.env.NATKIT_STUN_SERVERS): readonly string[] {
  return listed?.match(/[^\s,;"']+/g) ?? DEFAULT_SERVERS;
}

export async function diagnose(): Promise<Diagnosis> {
  try {
    return { stage: "done", report: await probeNat({ servers: diagnosisServers() }) };
  } catch (error) {
    return { stage: "failed", message: messageOf(error) };
  }
}
