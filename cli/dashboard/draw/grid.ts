// Lays rows out in columns.
import { fit, gap, type Line, type Span, span, type Style, widthOf } from "./line.ts";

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
  const excess = (widthOf: (each: typeof laid[number]) => number): number =>
    laid.reduce((total, each) => total + widthOf(each) + SPACING, -SPACING) - width;
  while (excess((each) => each.column.isProse ? Math.min(each.width, NARROWEST_PROSE) : each.width) > 0) {
    const minor = laid.findLastIndex(({ column }) => column.isMinor && column.key !== order?.key);
    if (minor < 0) break;
    laid.splice(minor, 1);
  }
  for (let over = excess((each) => each.width); over > 0; over--) {
    const widest = laid.find((each) => each.column.isProse && each.width > NARROWEST_PROSE) ??
      laid.reduce((a, b) => b.width > a.width ? b : a);
    widest.width--;
  }
  return Array.from(
    { length: rows.length + 1 },
    (_, row) =>
      laid.flatMap(({ column, cells, width }, index) => [
        gap(index === 0 ? 0 : SPACING),
        ...fit([cells[row]], width, column.isNumber ? "right" : "left"),
      ]),
  );
}

/** Every cell of a row in full, after its column's title. */
export function spelledOut(columns: readonly GridColumn[], row: Row, width: number): Line[] {
  return columns.flatMap((column) => {
    const label = [span(`${column.title.toLowerCase()} `, "dim")];
    const whole = [...label, span(column.text(row))];
    if (widthOf(whole) <= width && !column.isProse) return [whole];
    const [first, ...others] = column.text(row).split(" ").map((word) => [span(word)]);
    return [[...label, ...first], ...others];
  });
}
