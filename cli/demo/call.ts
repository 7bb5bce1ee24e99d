// Traffic for the demo's TURN and STUN servers: a video call, address lookups, and a stranger's guesses.
import { stunBind } from "../../lib/stun/api.ts";
import { openTurnRelay } from "../../lib/turn/api.ts";

const FRAME = new Uint8Array(1100);
const TICKS_BETWEEN_GUESSES = 200;
const LOOKUP_CHANCE = 0.3;

/** Joins two users through their relays, and returns what to call at each tick. */
export async function startCall(
  turnUri: string,
  stunServer: string,
  users: readonly [string, string],
  password: string,
): Promise<(count: number) => void> {
  const relays = await Promise.all(users.map((username) => openTurnRelay(turnUri, { username, password })));
  const peers = relays.map(({ addresses }) => addresses[0]).reverse();
  await Promise.all(relays.map((relay, index) => relay.permit(peers[index])));
  // Their failures are for the dashboard to show.
  const ignore = (): void => {};
  return (count) => {
    for (const [index, relay] of relays.entries()) {
      const packets = 5 + 3 * Math.sin(count / (70 + 90 * index)) + 2 * Math.random();
      for (let sent = 0; sent < packets; sent++) relay.send(peers[index], FRAME);
    }
    if (Math.random() < LOOKUP_CHANCE) stunBind(stunServer, { timeoutSeconds: 1 }).catch(ignore);
    if (count % TICKS_BETWEEN_GUESSES === 0) {
      openTurnRelay(turnUri, { username: "mallory", password }).catch(ignore);
    }
  };
}
