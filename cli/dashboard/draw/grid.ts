// Lays rows out in columns.
import { fit, gap, type Line, pack, type Span, span, type Style } from "./line.ts";

export type Row = Readonly<Record<string, unknown>>;

export interface GridColumn {
  readonly key: string;
  readonly title: string;
  /** Numbers stand at the right, and sort from the highest. */
  readonly isNumber?: boolean;
  /** It is left out where the others would be cut. */
  readonly isMinor?: boolean;
  /** It is cut before any other, as prose can be. */
  readonly isProse?: boolean;
  text(row: Row): string;
  style?(row: Row): Style | undefined;
}

export interface Order {
  readonly key: string;
  readonly descending: boolean;
}

const SPACING = 2;
const MOST_EXTRA_SPACING = 2;
const NARROWEST_PROSE = 16;

/** The heading, then a line for each row. */
export function grid(
  columns: readonly GridColumn[],
  rows: readonly Row[],
  width: number,
  order?: Order,
): Line[] {
  const laid = columns.map((column) => {
    const arrow = column.key !== order?.key ? "" : order.descending ? "▼" : "▲";
    const cells: Span[] = [
      span(column.title + arrow, "bold"),
      ...rows.map((row) => span(column.text(row), column.style?.(row))),
    ];
    return { column, cells, width: Math.max(...cells.map((cell) => cell.width)) };
  });
  const excess = (): number => laid.reduce((total, each) => total + each.width + SPACING, -SPACING) - width;
  while (excess() > 0) {
    const minor = laid.findLastIndex(({ column }) => column.isMinor && column.key !== order?.key);
    if (minor < 0) break;
    laid.splice(minor, 1);
  }
  for (const each of laid) each.width = Math.min(each.width, width);
  for (let over = excess(); over > 0; over--) {
    const widest = laid.find((each) => each.column.isProse && each.width > NARROWEST_PROSE) ??
      laid.reduce((a, b) => b.width > a.width ? b : a);
    widest.width--;
  }
  const spacing = SPACING + Math.min(MOST_EXTRA_SPACING, Math.floor(-excess() / laid.length));
  return Array.from(
    { length: rows.length + 1 },
    (_, row) =>
      laid.flatMap(({ column, cells, width }, index) => [
        gap(index === 0 ? 0 : spacing),
        ...fit(shortened(cells[row], width), width, column.isNumber ? "right" : "left"),
      ]),
  );
}

/** An endpoint loses its start, which its neighbours share, and keeps its port. */
function shortened(cell: Span, width: number): Line {
  const isLongEndpoint = cell.width > width && /^\[[\da-f:.]+\]:\d+$/.test(cell.text);
  return [isLongEndpoint ? span(`…${cell.text.slice(cell.width - width + 1)}`, cell.style) : cell];
}

/** Every cell of a row in full, after its column's title. */
export function spelledOut(columns: readonly GridColumn[], row: Row, width: number): Line[] {
  const pieces = columns.filter((column) => column.text(row) !== "-").flatMap((column) => {
    const text = column.text(row);
    const words: Line[] = (column.isProse ? text.split(" ") : [text]).map((word) => [span(word)]);
    words[0] = [span(`${column.title.toLowerCase()} `, "dim"), ...words[0]];
    words[words.length - 1] = [...words[words.length - 1], gap(1)];
    return words;
  });
  return pack(pieces, width, 1);
}
