// Turns the output of `tmux capture-pane -e -p` on stdin into an SVG picture on stdout. Borders and bars
// are drawn as shapes, so that they join whatever font the reader has.
import { readFileSync, writeFileSync } from "node:fs";

const [CELL, LINE, MARGIN] = [8, 17, 12];
const [BACKGROUND, FOREGROUND, DIM] = ["#14171f", "#d5d9e2", "#767e90"];
const COLOURS = new Map([[31, "#f7768e"], [32, "#8fd67a"], [33, "#e5c07b"], [35, "#c49bf5"], [
  36,
  "#5ccfe6",
]]);
const BARS = "▁▂▃▄▅▆▇█";

/** Paths from the middle of a cell. */
const BORDERS: Readonly<Record<string, string>> = {
  "─━": "m-4 0h8",
  "│┃": "m0-8.5v17",
  "╭┏": "m4 0q-4 0-4 4v4.5",
  "╮┓": "m-4 0q4 0 4 4v4.5",
  "╰┗": "m4 0q-4 0-4-4v-4.5",
  "╯┛": "m-4 0q4 0 4-4v-4.5",
};
const PIECES = new RegExp(`[${Object.keys(BORDERS).join("")}${BARS}■·]| +|(?:[!-~]| (?=[!-~]))+|.`, "gu");

const PLAIN = { colour: FOREGROUND, isBold: false, isDim: false, isInverse: false };
let pen = PLAIN;

function obey(code: number): void {
  if (code === 0) pen = PLAIN;
  else if (code === 1) pen = { ...pen, isBold: true };
  else if (code === 2) pen = { ...pen, isDim: true };
  else if (code === 7) pen = { ...pen, isInverse: true };
  else if (code >= 30 && code <= 39) pen = { ...pen, colour: COLOURS.get(code) ?? FOREGROUND };
}

/** Path data, by the attributes of its element. */
const paths = new Map<string, string>();
const texts: string[] = [];

function draw(piece: string, x: number, y: number): void {
  const add = (attributes: string, data: string): unknown =>
    paths.set(attributes, (paths.get(attributes) ?? "") + data);
  const box = (colour: string, left: number, top: number, width: number, height: number): unknown =>
    add(`fill="${colour}"`, `M${x + left} ${y + top}h${width}v${height}h${-width}z`);
  const colour = pen.isInverse ? BACKGROUND : pen.isDim ? DIM : pen.colour;
  const width = piece.length * CELL;
  const border = Object.entries(BORDERS).find(([characters]) => characters.includes(piece));
  if (pen.isInverse) box(FOREGROUND, 0, 0, width, LINE);
  if (border) add(`fill="none" stroke="${colour}"`, `M${x + CELL / 2} ${y + LINE / 2}${border[1]}`);
  else if (BARS.includes(piece)) box(colour, 0, LINE, CELL, -LINE * (BARS.indexOf(piece) + 1) / 8);
  else if (piece === "■") box(colour, 1, 5, 6, 7);
  else if (piece === "·") box(colour, 3, 8, 1.5, 1.5);
  else if (piece.trim() !== "") {
    const escaped = piece.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
    const weight = pen.isBold ? ' font-weight="bold"' : "";
    texts.push(
      `<text x="${x}" y="${y + 13}" textLength="${width}" fill="${colour}"${weight}>${escaped}</text>`,
    );
  }
}

const lines = readFileSync(0, "utf8").trimEnd().split("\n");
let right = 0;
for (const [row, line] of lines.entries()) {
  let x = MARGIN;
  for (const part of `m${line}`.split("\x1b[")) {
    const end = part.indexOf("m");
    if (end > 0) part.slice(0, end).split(";").map(Number).forEach(obey);
    for (const [piece] of part.slice(end + 1).matchAll(PIECES)) {
      draw(piece, x, MARGIN + row * LINE);
      right = Math.max(right, x += piece.length * CELL);
    }
  }
}

const [width, height] = [right + MARGIN, lines.length * LINE + 2 * MARGIN];
writeFileSync(
  1,
  [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" height="${height}"` +
    ` font-family="ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace" font-size="13.3">`,
    `<rect width="${width}" height="${height}" rx="8" fill="${BACKGROUND}"/>`,
    ...[...paths].map(([attributes, data]) => `<path ${attributes} d="${data}"/>`),
    ...texts,
    "</svg>\n",
  ].join("\n"),
);
