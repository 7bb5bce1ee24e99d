// RFC 5780 section 4.6. Every length of silence has a socket of its own, so it all takes one lifetime.
import type { BindingLifetime } from "./report.ts";
import type { Contact } from "./roster.ts";
import type { Session } from "./session.ts";
import { type Mapped, steer } from "./steering.ts";

/** Close steps, with one on each side of the timeouts that are in use: 30, 60, 120, 180 and 300 seconds. */
const STEPS = [
  1,
  2,
  3,
  4,
  6,
  8,
  11,
  14,
  18,
  23,
  28,
  32,
  38,
  46,
  57,
  63,
  75,
  95,
  115,
  125,
  150,
  175,
  185,
  240,
  290,
  310,
  400,
];
const PACE_MS = 20;

/** One step of a lifetime measurement. */
export interface LifetimeProgress {
  /** The address family being measured. */
  readonly family: 4 | 6;
  /** The longest silence that a mapping has survived so far. */
  readonly survivedSeconds: number;
  /** The silence that is being waited for. */
  readonly tryingSeconds: number;
}

export interface LifetimePlan {
  readonly longestSeconds: number;
  onProgress?(progress: LifetimeProgress): void;
}

function stepsUpTo(longest: number): number[] {
  const steps = [...STEPS];
  while (steps[steps.length - 1] < longest) steps.push(Math.round(steps[steps.length - 1] * 1.3));
  return [...steps.filter((seconds) => seconds < longest), longest];
}

/** The lifetime, or why this server could not show it, continuing a sentence that starts with the server. */
export async function measureLifetime(
  session: Session,
  contact: Contact,
  plan: LifetimePlan,
): Promise<BindingLifetime | string> {
  const { clock } = session.network;
  const sender = await session.open();
  const map = async (): Promise<(Mapped & { since: number }) | undefined> => {
    const socket = await session.open();
    const mapped = await session.mappedAddress(socket, contact.server, contact.waitMs);
    return mapped && { socket, mapped, since: clock.now() };
  };
  const isReachable = async (receiver: Mapped | undefined): Promise<boolean> =>
    receiver !== undefined && await steer(session, contact, sender, receiver) !== undefined;
  if (!await isReachable(await map())) return "does not send its answer to another port (RESPONSE-PORT)";

  const waiting = await Promise.all(
    stepsUpTo(plan.longestSeconds).map(async (seconds, index) => {
      await session.sleep(index * PACE_MS);
      return { seconds, idle: await map() };
    }),
  );
  let survivedSeconds = 0;
  for (const { seconds, idle } of waiting) {
    // RESPONSE-PORT cannot name a mapping on another address of the NAT's pool.
    if (idle?.mapped.address !== contact.binding.mapped.address) continue;
    plan.onProgress?.({ family: session.family, survivedSeconds, tryingSeconds: seconds });
    await session.sleep(idle.since + seconds * 1000 - clock.now());
    const silentFor = (clock.now() - idle.since) / 1000;
    if (await isReachable(idle)) {
      survivedSeconds = seconds;
      continue;
    }
    // Silence means expiry only if a new mapping can still be reached.
    if (!await isReachable(await map())) return "stopped answering";
    return { atLeastSeconds: survivedSeconds, atMostSeconds: Math.max(seconds, Math.round(silentFor)) };
  }
  return survivedSeconds === 0
    ? "stopped answering"
    : { atLeastSeconds: survivedSeconds, atMostSeconds: null };
}
