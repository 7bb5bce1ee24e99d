import { messageOf } from "../base/errors.ts";
import { watchNetwork } from "../os/network_watch.ts";
import { log } from "../service/log.ts";

const RETRY_MS = 1000;

/**
 * Runs `follow` after each change of the network, one run at a time, and again until it succeeds. The first run is
 * at once, since the network may have changed before the watch began.
 */
export function followNetwork(follow: () => void | Promise<void>): { again(): void; stop(): Promise<void> } {
  let running = Promise.resolve();
  let retry: ReturnType<typeof setTimeout> | undefined;
  let fault: string | undefined;
  const attempt = async (): Promise<void> => {
    clearTimeout(retry);
    try {
      await follow();
      fault = undefined;
    } catch (error) {
      if (messageOf(error) !== fault) {
        log.error`cannot follow a change of the network yet: ${messageOf(error)}`;
      }
      fault = messageOf(error);
      retry = setTimeout(() => run(), RETRY_MS);
    }
  };
  let run = (): void => void (running = running.then(attempt));
  const stopWatching = watchNetwork(run);
  run();
  const stop = async (): Promise<void> => {
    stopWatching();
    run = () => {};
    await running;
    clearTimeout(retry);
  };
  return { again: () => run(), stop };
}
