import { isDenial, RESULT } from "../pcp/wire/results.ts";
import type { IgdVersion } from "./schema.ts";

const DESCRIPTIONS = {
  401: "Invalid Action",
  402: "Invalid Args",
  404: "Invalid Var",
  501: "ActionFailed",
  606: "Action not authorized",
  713: "SpecifiedArrayIndexInvalid",
  714: "NoSuchEntryInArray",
  716: "WildCardNotPermittedInExtPort",
  718: "ConflictInMappingEntry",
  728: "NoPortMapsAvailable",
  730: "PortMappingNotFound",
  731: "ReadOnly",
  732: "WildCardNotPermittedInIntPort",
  733: "InconsistentParameters",
} as const;

type FaultCode = keyof typeof DESCRIPTIONS;

/** Ends an action with a UPnP error. IGD:1 lacks some of IGD:2's codes, and has others stand in for them. */
export class Fault extends Error {
  readonly #codes: Readonly<Record<IgdVersion, FaultCode>>;

  /** `reason` is for the log. */
  constructor(reason: string, code: FaultCode, codeInVersion1: FaultCode = code) {
    super(reason);
    this.#codes = { 1: codeInVersion1, 2: code };
  }

  errorIn(version: IgdVersion): [code: number, description: string] {
    return [this.#codes[version], DESCRIPTIONS[this.#codes[version]]];
  }
}

export const notAuthorized = (reason: string): Fault => new Fault(reason, 606, 718);
export const noRoom = (reason: string): Fault => new Fault(reason, 728, 501);

/** Why the PCP server did not do as it was asked. */
export interface Refusal {
  /** The PCP result code. Undefined if no answer came. */
  readonly result: number | undefined;
  readonly reason: string;
}

/** RFC 6970 sections 4.3 and 5.1. */
export function faultOf({ result, reason }: Refusal, isDelete = false): Fault {
  if (isDenial(result)) return notAuthorized(reason);
  switch (result) {
    case RESULT.NO_RESOURCES:
    case RESULT.USER_EX_QUOTA:
      return noRoom(reason);
    case RESULT.CANNOT_PROVIDE_EXTERNAL:
      return new Fault(reason, isDelete ? 714 : 718);
    default:
      return new Fault(reason, 501);
  }
}
