import { NatkitError } from "../../base/errors.ts";
import { explainError, isDenial, resultName } from "../wire/results.ts";
import type { NoAnswer } from "./client.ts";
import type { Refused } from "./mapping.ts";
import { formatServer, type ServerAddress } from "./sockets.ts";

/** Says what the result code means, and what to do. */
export function failureOf(outcome: Omit<Refused, "lifetime"> | NoAnswer, server: ServerAddress): NatkitError {
  if (outcome.kind === "no-answer") {
    return new NatkitError(
      "failed",
      `no answer from ${formatServer(server)}`,
      'Turn on PCP or NAT-PMP in the gateway\'s settings, or name another server. "natkit stun probe" shows what it speaks.',
    );
  }
  if (outcome.reason !== undefined) {
    return new NatkitError(
      "permission",
      `authentication with ${formatServer(server)} failed: ${outcome.reason}`,
      "Check that this is the right server, and that the certificate authority and the user are its own.",
    );
  }
  const { meaning, remedy } = explainError(outcome.result);
  const name = resultName(outcome.result);
  const code = isDenial(outcome.result)
    ? "permission"
    : name.startsWith("UNSUPP_")
    ? "unsupported"
    : "failed";
  return new NatkitError(code, `${formatServer(server)} refused with ${name}: ${meaning}`, remedy);
}
