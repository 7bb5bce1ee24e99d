/** @jsxRuntime classic */
import { Box, renderToString } from "ink";
import React from "react";
import { NARROWEST } from "./components/frame.tsx";
import { failureLines, Overview, SMALLEST_CARD } from "./components/overview.tsx";
import { Coloured } from "./components/panel.tsx";
import type { Readings } from "./model/monitor.ts";

const MOST_EVENTS = 10;
const WELCOME_HEIGHT = 14;

/** The overview, as high as it needs to be. */
export function renderOnce(readings: Readings, columns: number, coloured: boolean): string {
  const { services } = readings;
  const width = Math.max(columns, NARROWEST);
  const events = services.reduce((total, { events }) => total + events.length, 0);
  const height = failureLines(readings, width).length + services.length * SMALLEST_CARD +
    (services.length === 0 ? WELCOME_HEIGHT : Math.max(1, Math.min(events, MOST_EVENTS)) + 2);
  return renderToString(
    <Coloured value={coloured}>
      <Box {...{ width, height }}>
        <Overview area={{ left: 0, top: 0, width, height }} readings={readings} />
      </Box>
    </Coloured>,
    { columns: width },
  );
}
