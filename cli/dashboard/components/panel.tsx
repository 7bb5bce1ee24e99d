/** @jsxRuntime classic */
import { Box, Transform } from "ink";
import React, { createContext, memo, type ReactNode, useContext } from "react";
import { type Area, inside } from "../draw/area.ts";
import { clip, fit, gap, type Line, paint, span, widthOf } from "../draw/line.ts";

export const Coloured = createContext(false);

/**
 * Ink keeps every string that it has measured for good, so changing text goes in through a `Transform` of
 * blank lines. These are the only host elements that change, so Ink draws nothing unless some text has.
 */
const Painted = memo(function Painted({ left, top, width, height, text }: Area & { readonly text: string }) {
  const lines = text.split("\n");
  return (
    <Box position="absolute" marginLeft={left} marginTop={top} width={width} height={height}>
      <Transform transform={(_, index) => lines[index] ?? ""}>{" ".padEnd(height, "\n")}</Transform>
    </Box>
  );
});

/** Lines in an area, cut to its size. */
export function Lines({ area, lines }: { readonly area: Area; readonly lines: readonly Line[] }): ReactNode {
  const coloured = useContext(Coloured);
  const text = lines.slice(0, area.height).map((line) => paint(clip(line, area.width), coloured)).join("\n");
  return <Painted {...area} text={text} />;
}

interface PanelProps {
  readonly area: Area;
  readonly title: string;
  /** For the right end of the top border. */
  readonly note?: string;
  readonly lines: readonly Line[];
  readonly isSelected?: boolean;
}

export function Panel({ area, title, note, lines, isSelected }: PanelProps): ReactNode {
  const [topLeft, topRight, bottomLeft, bottomRight, across, down] = isSelected ? "┏┓┗┛━┃" : "╭╮╰╯─│";
  const border = (text: string) => span(text, isSelected ? "cyan" : "dim");
  const { width, height } = inside(area);
  const heading = [gap(1), ...clip([span(title, "bold")], width - 2), gap(1)];
  const noteRoom = width - widthOf(heading) - 3;
  const aside = note && noteRoom > 3 ? [gap(1), ...clip([span(note)], noteRoom), gap(1)] : [];
  const rule = across.repeat(width - widthOf(heading) - widthOf(aside));
  return (
    <Lines
      area={area}
      lines={[
        [border(topLeft + across), ...heading, border(rule), ...aside, border(across + topRight)],
        ...Array.from(
          { length: height },
          (_, row) => [border(down), gap(1), ...fit(lines[row] ?? [], width), gap(1), border(down)],
        ),
        [border(bottomLeft + across.repeat(width + 2) + bottomRight)],
      ]}
    />
  );
}
