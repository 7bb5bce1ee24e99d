// Changes to text formats. engine.ts describes the target's fields.
import { Buffer } from "node:buffer";

const NUMBERS = "0 1 -1 -0 00 08 32 33 128 129 255 256 65535 65536 2147483648 4294967295 4294967296"
  .concat(" 9007199254740993 99999999999999999999999 1.5 1e3 1e999 0x10 1_000 +1 nan inf ٣").split(" ");
const SEPARATORS = [..." \t\n\r,;:=/.-#|\"'\\[]{}<>&%*", "\r\n", "\n\n", "::", "  ", '""', ""];
const ODDITIES = [
  "\0",
  "\x1b[2J",
  "\x7f",
  "\x85",
  "\xa0",
  "\ufeff",
  "\u2028",
  "\u202e",
  "\ud800",
  "é",
  "İ",
  "😀",
]
  .concat("__proto__", "constructor", "toString", "true", "null", "[]", "{}", "$&", "%s", "../");

const WORD_CODES = Array.from({ length: 128 }, (_, code) => /\w/.test(String.fromCharCode(code)));
const isWord = (text, at) => at >= 0 && at < text.length && WORD_CODES[Math.min(text.charCodeAt(at), 127)];

/** The `[start, end]` of a run of word characters, or of one other character. */
function someToken(text, random) {
  let start = random.below(text.length);
  let end = start + 1;
  if (!isWord(text, start)) return [start, end];
  while (isWord(text, start - 1)) start--;
  while (isWord(text, end)) end++;
  return [start, end];
}

function someLine(text, random) {
  const at = random.below(text.length);
  return [at === 0 ? 0 : text.lastIndexOf("\n", at - 1) + 1, text.indexOf("\n", at) + 1 || text.length];
}

function someNumber(text, random) {
  const digits = /\d+/g;
  digits.lastIndex = random.below(text.length);
  const match = digits.exec(text) ?? digits.exec(text);
  return match ? [match.index, digits.lastIndex] : [0, 0];
}

function changeText(text, random, other, words) {
  const kind = random.below(14);
  const find = kind < 3 ? someNumber : kind < 6 ? someLine : someToken;
  const [start, end] = find(text, random);
  const old = text.slice(start, end);
  const put = (fresh) => text.slice(0, start) + fresh + text.slice(end);
  const putOrAdd = (fresh) => put(random.oneIn(2) ? fresh : fresh + old);
  switch (kind) {
    case 0:
      return put(random.pick(NUMBERS));
    case 1:
    case 2:
      return put(`${random.oneIn(2) ? Number(old) + random.between(-2, 2) : random.size(70_000)}`);
    case 3:
    case 6:
      return put("");
    case 4:
    case 7:
      return put(old.repeat(1 + random.size(old.length > 8 ? 20 : 400)));
    case 5:
    case 8:
      return putOrAdd(other.slice(...find(other, random)));
    case 9:
      return putOrAdd(random.pick(SEPARATORS));
    case 10:
      return putOrAdd(random.pick(ODDITIES));
    case 11:
      return random.oneIn(4)
        ? text.slice(0, end)
        : put(random.oneIn(2) ? old.toUpperCase() : old.toLowerCase());
    case 12:
      return text.replaceAll(random.pick([",", " ", "\n", "=", '"']), random.pick(SEPARATORS));
    default:
      return putOrAdd(words.length > 0 ? random.pick(words) : String.fromCharCode(random.below(128)));
  }
}

/** Returns a function that makes the next input. */
export function textMutator(target, seeds, random) {
  const { dictionary = [], mutations = [], longest = 16_384 } = target;
  return () => {
    let text = random.pick(seeds);
    do {
      text = mutations.length > 0 && random.oneIn(3)
        ? random.pick(mutations)(text, random)
        : changeText(text, random, random.pick(seeds), dictionary);
      text = text.slice(0, longest);
    } while (random.oneIn(2));
    return target.repair && !random.oneIn(10) ? target.repair(text, random) : text;
  };
}

/** The text as some editor saves it: any line end, UTF-8 or UTF-16 of either order, with or without a BOM. */
export function savedAs(text, random) {
  const saved = random.pick(["", "\ufeff"]) + text.replaceAll("\n", random.pick(["\n", "\r\n", "\r"]));
  if (random.oneIn(2)) return Buffer.from(saved);
  const wide = Buffer.from(saved, "utf16le");
  return random.oneIn(2) ? wide : wide.swap16();
}
