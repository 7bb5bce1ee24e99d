// Two profiles of PRECIS (RFC 8265). Each maps a text and then checks it, in the order of RFC 8264 section 7.
import { invalidInput } from "./errors.ts";

const PRINTABLE_ASCII = /^[ -~]+$/;
const FREEFORM = /[\p{L}\p{M}\p{N}\p{P}\p{S} ]/u;
/** ASCII, letters and digits, and the exceptions that RFC 5892 section 2.6 allows. */
const IDENTIFIER = /[!-~\p{Ll}\p{Lu}\p{Lo}\p{Lm}\p{Nd}\p{Mn}\p{Mc}\u06fd\u06fe\u0f0b\u3007]/u;
/** Invisible characters, old Hangul jamo, and the exceptions that it forbids. */
const DISALLOWED =
  /[\p{Default_Ignorable_Code_Point}\u1100-\u11ff\ua960-\ua97f\ud7b0-\ud7ff\u0640\u07fa\u302e\u302f\u3031-\u3035\u303b]/u;
/** All but halfwidth Hangul, whose wide forms are refused anyway, and which NFKC would take further. */
const WIDE_OR_NARROW = /[\uff01-\uff9f\uffe0-\uffee]/g;

/** JavaScript has no Joining_Type, so any letter of a joining script stands for one that joins. */
const JOINING = "[\\p{L}&&[\\p{sc=Arabic}\\p{sc=Syriac}\\p{sc=Nko}\\p{sc=Mongolian}\\p{sc=Mandaic}]]";
const [ENDS_JOINING, STARTS_JOINING] = [`${JOINING}\\p{Mn}*$`, `^\\p{Mn}*${JOINING}`]
  .map((source) => new RegExp(source, "v"));

// Nor has it Bidi_Class. These hold for the characters of an identifier.
const RIGHT_TO_LEFT = /[\u0590-\u08ff\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;
const ARABIC_DIGIT = /[\u0660-\u0669\u{10d30}-\u{10d49}]/u;
const EUROPEAN_DIGIT = /[0-9\u06f0-\u06f9]/;
const NEUTRAL =
  /[!-@[-`{-~\u00b7\u02b9\u02ba\u02c6-\u02cf\u02ec\u0375\u2e2f\u30fb\ua67f\ua717-\ua71f\ua788\p{Join_Control}]/u;

/** OpaqueString (section 4.2): the text as it is compared and hashed, or undefined if the profile refuses it. */
export function tryOpaqueString(text: string): string | undefined {
  if (PRINTABLE_ASCII.test(text)) return text;
  const mapped = text.replace(/\p{Zs}/gu, " ").normalize("NFC");
  return consistsOf(mapped, (character) => FREEFORM.test(character)) ? mapped : undefined;
}

/** `what` names the text in the error, which does not quote it because it may be a password. */
export function opaqueString(text: string, what: string): string {
  const prepared = tryOpaqueString(text);
  if (prepared !== undefined) return prepared;
  throw invalidInput(
    `the ${what} ${text === "" ? "is empty" : "holds a control, invisible or unassigned character"}`,
    "Use letters, digits, symbols and spaces (RFC 8265 section 4.2).",
  );
}

/** UsernameCaseMapped (section 3.3): the text as it is compared, or undefined if the profile refuses it. */
export function tryUsernameCaseMapped(text: string): string | undefined {
  const mapped = text.replace(WIDE_OR_NARROW, (form) => form.normalize("NFKC")).toLowerCase().normalize(
    "NFC",
  );
  const isInClass = (character: string): boolean =>
    IDENTIFIER.test(character) && character === character.normalize("NFKC");
  return consistsOf(mapped, isInClass) && meetsBidiRule(mapped) ? mapped : undefined;
}

/** RFC 8264 section 8. Neither profile allows an empty text. */
function consistsOf(text: string, isInClass: (character: string) => boolean): boolean {
  for (const { 0: character, index } of text.matchAll(/./gsu)) {
    const isAllowed = fitsContext(character, text.slice(0, index), text.slice(index + 1)) ??
      (isInClass(character) && !DISALLOWED.test(character));
    if (!isAllowed) return false;
  }
  return text !== "";
}

/** RFC 5893 section 2. A text with a right-to-left character can pass only by conditions 1 to 4. */
function meetsBidiRule(text: string): boolean {
  const classes = Array.from(text, (character) => {
    if (/\p{Mn}/u.test(character)) return "m";
    if (EUROPEAN_DIGIT.test(character)) return "E";
    if (ARABIC_DIGIT.test(character)) return "A";
    return RIGHT_TO_LEFT.test(character) ? "R" : NEUTRAL.test(character) ? "n" : "L";
  }).join("");
  return !/[RA]/.test(classes) || (/^R([REnm]*|[RAnm]*)$/.test(classes) && !/nm*$/.test(classes));
}

/** RFC 5892 appendix A. Undefined for a character that has no such rule. */
function fitsContext(character: string, before: string, after: string): boolean | undefined {
  if (character === "\u200d") return endsInVirama(before);
  if (character === "\u200c") {
    return endsInVirama(before) || (ENDS_JOINING.test(before) && STARTS_JOINING.test(after));
  }
  if (character === "\u00b7") return before.endsWith("l") && after.startsWith("l");
  if (character === "\u0375") return /^\p{sc=Greek}/u.test(after);
  if (/[\u05f3\u05f4]/.test(character)) return /\p{sc=Hebrew}$/u.test(before);
  if (character === "\u30fb") return /[\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Han}]/u.test(before + after);
  if (/[\u0660-\u0669]/.test(character)) return !/[\u06f0-\u06f9]/.test(before + after);
}

/** A virama has combining class 9, so normalisation sorts it between marks of classes 8 and 10. */
function endsInVirama(text: string): boolean {
  const last = /\p{M}$/u.exec(text)?.[0];
  if (last === undefined || last === "\u3099" || last === "\u05b0") return false;
  return `a\u05b0${last}\u3099`.normalize("NFD") === `a\u3099${last}\u05b0`;
}
