// Finds the translators of this network namespace, and runs every check on each. It changes nothing.
import { NETWORK_NAMESPACE } from "../../os/own_namespace.ts";
import { surveyServices } from "../../service/control_client.ts";
import { checkDrops, checkWellKnownPrefix } from "./counters.ts";
import { type Finding, ok, unchecked, warning } from "./finding.ts";
import { checkFirewall } from "./firewall.ts";
import { Host } from "./host.ts";
import { checkRoutesIn, checkRoutesOnward } from "./routes.ts";
import { describeSubject, type Subject } from "./subject.ts";
import { checkForwarding, checkReversePath } from "./sysctls.ts";

const CHECKS: Readonly<Record<string, (host: Host, subject: Subject) => Finding[]>> = {
  "forwarding": checkForwarding,
  "routes-in": checkRoutesIn,
  "routes-onward": checkRoutesOnward,
  "reverse-path": checkReversePath,
  "firewall": checkFirewall,
  "well-known-prefix": checkWellKnownPrefix,
  "drops": checkDrops,
};

export interface CheckedFinding extends Finding {
  readonly device: string;
  readonly check: string;
}

/** Examines `wanted`, or every running translator, or else the host's readiness for `fallback`. */
export async function examine(wanted: string | undefined, fallback: string): Promise<CheckedFinding[]> {
  const host = new Host();
  const { replies, failures } = await surveyServices();
  const running = replies.filter(({ status, namespace }) =>
    status.kind === "xlat" && namespace === NETWORK_NAMESPACE
  )
    .map(({ status }) => status);
  const devices = wanted === undefined && running.length > 0
    ? running.map(({ name }) => name)
    : [wanted ?? fallback];
  return devices.flatMap((device) => {
    const subject = describeSubject(host, device, running.find(({ name }) => name === device));
    const presence = subject.status
      ? [ok(`xlat ${subject.mode} runs as process ${subject.status.pid}.`)]
      : failures.length > 0
      ? failures.map(({ message, remedy }) => unchecked(`${message}. ${remedy}`))
      : [warning(`No natkit translator runs ${wanted ? `on ${wanted}` : "in this network namespace"}.`)];
    return [
      ...presence.map((finding) => ({ device, check: "translator", ...finding })),
      ...Object.entries(CHECKS).flatMap(([check, run]) =>
        run(host, subject).map((finding) => ({ device, check, ...finding }))
      ),
    ];
  });
}
