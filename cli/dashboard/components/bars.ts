// The lines above and below the page.
import { gap, type Line, pack, restyle, span, spread, widthOf } from "../draw/line.ts";
import { healthOf } from "../model/health.ts";
import type { Readings } from "../model/monitor.ts";
import type { Location, Place } from "../model/navigation.ts";
import { labelOf, titleOf } from "../views/index.ts";
import { markOf } from "./health_lines.ts";

/** Brackets mark the chosen tab where there is no colour. If not all fit, those around it are shown. */
function tabStrip(tabs: readonly Line[], chosen: number, width: number, style: "inverse" | "cyan"): Line {
  const marked = tabs.map((tab, index) =>
    index === chosen ? restyle([span("["), ...tab, span("]")], style) : [gap(1), ...tab, gap(1)]
  );
  let first = 0;
  const from = (end?: number): Line => [...first > 0 ? [span("…")] : [], ...marked.slice(first, end).flat()];
  while (first < chosen && widthOf(from(chosen + 1)) >= width) first++;
  return from();
}

export function serviceBar({ services, isPaused }: Readings, { service }: Location, width: number): Line {
  const brand = isPaused ? span(" PAUSED ", "yellow") : span(" natkit ", "bold");
  const tabsBy = (nameOf: typeof titleOf): Line[] =>
    [
      [span("Overview")],
      ...services.map((each) => [span(`${nameOf(each.snapshot.status)} `), markOf(healthOf(each))]),
    ]
      .map((tab, index) => index < 9 ? [span(`${index + 1} `, "dim"), ...tab] : tab);
  const room = width - brand.width;
  const [chosen, full] = [service ? services.indexOf(service) + 1 : 0, tabsBy(titleOf)];
  const tabs = widthOf(full.flat()) + 2 * full.length <= room ? full : tabsBy(labelOf);
  return [brand, ...tabStrip(tabs, chosen, room, "inverse")];
}

export function pageBar({ pages, page }: Location, width: number): Line {
  return tabStrip(pages.map(({ title }) => [span(title)]), pages.indexOf(page), width, "cyan");
}

const PAGE_KEYS = {
  services: ["↑↓ select", "Enter open", "d diagnose"],
  diagnosis: ["d diagnose", "↑↓ scroll"],
  summary: ["Esc overview"],
  sheet: ["↑↓ row", "s sort", "/ filter"],
};

function hint(text: string): Line {
  const [key] = text.split(" ");
  return [span(key, "cyan"), span(text.slice(key.length), "dim")];
}

function hints(texts: readonly string[], width: number): Line {
  return [gap(1), ...pack(texts.map(hint), width - 1, 2)[0]];
}

export function keyBar(
  { mode, filter }: Place,
  { page }: Location,
  { isPaused, services }: Readings,
  width: number,
): Line {
  if (mode === "help") return hints(["Esc back", "q quit"], width);
  if (mode === "filtering") {
    return spread(
      [span(" Filter: ", "cyan"), span(`${filter}█`)],
      hints(["Enter keep", "Esc clear"], width),
      width - 1,
    );
  }
  const always = hints(["? help", "q quit"], width);
  const own = page.kind === "services" && services.length === 0 ? ["d diagnose"] : PAGE_KEYS[page.kind];
  const others = [
    ...services.length > 0 ? ["Tab service"] : [],
    "←→ page",
    isPaused ? "p resume" : "p pause",
    ...own,
  ];
  return spread(hints(others, width - widthOf(always) - 2), always, width - 1);
}
