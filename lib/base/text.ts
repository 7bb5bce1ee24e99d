/** Decodes a text file as editors and spreadsheets save it: UTF-8 or UTF-16, any BOM, any line ending. */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(detectEncoding(bytes)).decode(bytes).replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n");
}

/** UTF-16 shows by its BOM, or without one by the zero half of the first characters. */
export function detectEncoding(start: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = start;
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return "utf-16be";
  return "utf-8";
}

/** What `split("\n")` gives, without holding it all. */
export function* linesOf(text: string): Generator<string> {
  let start = 0;
  for (let end; (end = text.indexOf("\n", start)) >= 0; start = end + 1) yield text.slice(start, end);
  yield text.slice(start);
}

/** Shows control and invisible characters as escapes, so that a terminal or log never obeys them. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) => {
    const code = character.codePointAt(0) ?? 0;
    return code < 0x100 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u{${code.toString(16)}}`;
  });
}

const LONGEST_QUOTE = 120;

/** A value as it appears in a message: quoted, printable and of bounded length. */
export function quote(text: string): string {
  return `"${printable(text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}...` : text)}"`;
}

/** The candidate that `word` is most likely a misspelling of, if any is near. */
export function closest(word: string, candidates: Iterable<string>): string | undefined {
  let best: string | undefined;
  let bestDistance = Math.min(3, Math.ceil(word.length / 2)) + 1;
  for (const candidate of candidates) {
    if (Math.abs(word.length - candidate.length) >= bestDistance) continue;
    const distance = editDistance(word, candidate, bestDistance);
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

/** Levenshtein's, or `limit` as soon as it cannot be less. */
function editDistance(from: string, to: string, limit: number): number {
  const distances: number[] = [];
  for (let column = 0; column <= to.length; column++) distances.push(column);
  for (let row = 0; row < from.length; row++) {
    let diagonal = distances[0]++;
    let least = distances[0];
    for (let column = 1; column <= to.length; column++) {
      const substitution = diagonal + (from.charCodeAt(row) === to.charCodeAt(column - 1) ? 0 : 1);
      diagonal = distances[column];
      distances[column] = Math.min(substitution, diagonal + 1, distances[column - 1] + 1);
      least = Math.min(least, distances[column]);
    }
    if (least >= limit) return limit;
  }
  return distances[to.length];
}

/** Parses a whole decimal number within bounds, or returns undefined. */
export function parseDecimal(text: string, lowest: number, highest: number): number | undefined {
  const value = /^\d{1,15}$/.test(text) ? Number(text) : NaN;
  return value >= lowest && value <= highest ? value : undefined;
}
