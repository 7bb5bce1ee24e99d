// The rules for a request's options that hold whatever the server's policy and state.
import type { PcpRequest } from "./message.ts";
import {
  findOption,
  isMalformed,
  isMandatory,
  type KnownOption,
  type PcpOption,
  prefixOfFilter,
} from "./options.ts";
import { RESULT } from "./results.ts";

const VALID_FOR: Record<KnownOption["type"], readonly PcpRequest["opcode"][]> = {
  THIRD_PARTY: ["MAP", "PEER"],
  PREFER_FAILURE: ["MAP"],
  FILTER: ["MAP"],
  PORT_SET: ["MAP"],
  NONCE: ["AUTHENTICATION"],
  PA_AUTHENTICATION_TAG: ["AUTHENTICATION"],
  EAP_PAYLOAD: ["AUTHENTICATION"],
  PRF: ["AUTHENTICATION"],
  MAC_ALGORITHM: ["AUTHENTICATION"],
  RECEIVED_PAK: ["AUTHENTICATION"],
  // A server that authenticates has taken this one off by now.
  AUTHENTICATION_TAG: [],
  // Only for responses.
  SESSION_LIFETIME: [],
  ID_INDICATOR: [],
};

const REPEATABLE: readonly KnownOption["type"][] = ["FILTER", "PRF", "MAC_ALGORITHM"];

/** SUCCESS, or the error for the first option that is wrong (RFC 6887 section 7.3). */
export function checkOptions(request: PcpRequest): number {
  for (const option of request.options) {
    const result = checkOption(request, option);
    if (result !== RESULT.SUCCESS) return result;
  }
  return RESULT.SUCCESS;
}

function checkOption(request: PcpRequest, option: PcpOption): number {
  if (isMalformed(option)) return RESULT.MALFORMED_OPTION;
  // Section 12.1.
  if (option.type === "PREFER_FAILURE" && request.opcode === "PEER") return RESULT.MALFORMED_REQUEST;
  if (option.type === "unknown" || !VALID_FOR[option.type].includes(request.opcode)) {
    return isMandatory(option) ? RESULT.UNSUPP_OPTION : RESULT.SUCCESS;
  }
  // Section 13.1.
  if (option.type === "THIRD_PARTY" && option.address === request.clientAddress) {
    return RESULT.MALFORMED_REQUEST;
  }
  const isRepeated = !REPEATABLE.includes(option.type) && findOption(request.options, option.type) !== option;
  return isRepeated || makesNoSense(request, option) ? RESULT.MALFORMED_OPTION : RESULT.SUCCESS;
}

function makesNoSense(request: PcpRequest, option: KnownOption): boolean {
  const isDelete = request.lifetime === 0;
  switch (option.type) {
    case "PREFER_FAILURE": // Section 13.2.
      return isDelete || (request.opcode === "MAP" && request.externalPort === 0);
    case "FILTER": // Section 13.3.
      return isDelete || (option.prefixLength !== 0 && !prefixOfFilter(option));
    case "PORT_SET": // RFC 7753 section 4.2.
      return !isDelete && (option.size === 0 || findOption(request.options, "PREFER_FAILURE") !== undefined);
    default:
      return false;
  }
}
