/** @jsxRuntime classic */
import { constants } from "node:os";
import process from "node:process";
import { Box, render } from "ink";
import React, { type ReactNode } from "react";
import { App } from "./components/app.tsx";
import { Coloured } from "./components/panel.tsx";
import type { Monitor } from "./model/monitor.ts";
import type { Command } from "./model/navigation.ts";
import { Screen } from "./screen.ts";

/**
 * Ink's work grows with the number of cells, so a large terminal is redrawn less often. The override of
 * ansi-tokenize in package.json halves that work.
 */
const CELLS_A_SECOND = 4500;

/** Runs the dashboard on this terminal until it is told to end, and returns the exit status. */
export async function runLive(monitor: Monitor, coloured: boolean): Promise<number> {
  const end = Promise.withResolvers<number>();
  const screen = new Screen(() => end.resolve(1));
  const commands: Record<Command, () => void> = {
    quit: () => end.resolve(0),
    pause: () => monitor.togglePause(),
    forget: () => monitor.forgetStopped(),
    diagnose: () => monitor.diagnose(),
    suspend() {
      screen.leave();
      process.stdin.setRawMode(false);
      // The whole job, as the terminal would. This returns once it is continued.
      process.kill(0, "SIGTSTP");
      process.stdin.setRawMode(true);
      redraw();
    },
  };
  const tree = (): ReactNode => {
    const size = { width: screen.columns, height: screen.rows };
    return (
      <Coloured value={coloured}>
        <Box {...size}>
          <App {...{ monitor, size }} obey={(command) => commands[command]()} />
        </Box>
      </Coloured>
    );
  };
  const redraw = (): void => {
    screen.enter();
    ink.rerender(tree());
  };

  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"] as const) {
    process.on(signal, () => end.resolve(128 + constants.signals[signal]));
  }
  process.on("uncaughtException", end.reject).on("unhandledRejection", end.reject).on(
    "exit",
    () => screen.leave(),
  );
  screen.enter();
  // In its debug mode Ink writes each frame whole and at once, whether or not CI is set.
  const ink = render(tree(), {
    stdout: screen as unknown as typeof process.stdout,
    debug: true,
    patchConsole: false,
    exitOnCtrlC: false,
    isScreenReaderEnabled: false,
  });
  process.stdout.on("resize", redraw);
  const stop = new AbortController();
  ink.waitUntilExit().catch(end.reject);
  monitor.run(stop.signal, () => Math.ceil(screen.columns * screen.rows / CELLS_A_SECOND)).catch(end.reject);
  try {
    return await end.promise;
  } finally {
    stop.abort();
    process.stdout.off("resize", redraw);
    screen.leave();
    ink.unmount();
  }
}
