// Divides the screen. Graphs and tables must know their size before they can be drawn.

export interface Area {
  readonly left: number;
  readonly top: number;
  readonly width: number;
  readonly height: number;
}

export interface Claim {
  readonly least: number;
  readonly most?: number;
  /** Its share of the rows that are left over. */
  readonly weight?: number;
}

/** Stacks areas. Earlier claims come first, and one that no longer fits gets nothing. */
export function stack(area: Area, claims: readonly Claim[]): (Area | undefined)[] {
  let left = area.height;
  const heights = claims.map(({ least }) => {
    if (least > left) return 0;
    left -= least;
    return least;
  });
  const granted = [...claims.keys()].filter((index) => heights[index] > 0);
  const fullness = (index: number): number => heights[index] / (claims[index].weight ?? 1);
  for (; left > 0; left--) {
    const [neediest] = granted.filter((index) => heights[index] < (claims[index].most ?? Infinity))
      .sort((a, b) => fullness(a) - fullness(b));
    if (neediest === undefined) break;
    heights[neediest]++;
  }
  let bottom = area.top;
  return heights.map((height) =>
    height === 0 ? undefined : { ...area, top: (bottom += height) - height, height }
  );
}

export function sideBySide(area: Area, count: number): Area[] {
  const edge = (index: number): number => Math.round(area.width * index / count);
  return Array.from({ length: count }, (_, index) => ({
    ...area,
    left: area.left + edge(index),
    width: edge(index + 1) - edge(index),
  }));
}

/** What a panel's border and padding leave. */
export function inside({ left, top, width, height }: Area): Area {
  return { left: left + 2, top: top + 1, width: width - 4, height: height - 2 };
}

export function clamp(value: number, lowest: number, highest: number): number {
  return Math.max(lowest, Math.min(value, highest));
}
