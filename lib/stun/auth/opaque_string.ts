// The OpaqueString profile (RFC 8265 section 4.2) of the FreeformClass (RFC 8264 section 4.3).
import { invalidInput } from "../../base/errors.ts";

const PRINTABLE_ASCII = /^[ -~]+$/;
const FREEFORM = /[\p{L}\p{M}\p{N}\p{P}\p{S} ]/u;
/** Invisible characters, old Hangul jamo, and the exceptions of RFC 5892 section 2.6. */
const DISALLOWED =
  /[\p{Default_Ignorable_Code_Point}\u1100-\u11ff\ua960-\ua97f\ud7b0-\ud7ff\u0640\u07fa\u302e\u302f\u3031-\u3035\u303b]/u;
/** JavaScript has no Joining_Type, so any letter of a joining script stands for one that joins. */
const JOINING = "[\\p{L}&&[\\p{sc=Arabic}\\p{sc=Syriac}\\p{sc=Nko}\\p{sc=Mongolian}\\p{sc=Mandaic}]]";
const [ENDS_JOINING, STARTS_JOINING] = [`${JOINING}\\p{Mn}*$`, `^\\p{Mn}*${JOINING}`]
  .map((source) => new RegExp(source, "v"));

/** The text as it is compared and hashed, or undefined if the profile refuses it. */
export function tryOpaqueString(text: string): string | undefined {
  if (PRINTABLE_ASCII.test(text)) return text;
  const prepared = text.replace(/\p{Zs}/gu, " ").normalize("NFC");
  for (const { 0: character, index } of prepared.matchAll(/./gsu)) {
    const isAllowed = fitsContext(character, prepared.slice(0, index), prepared.slice(index + 1)) ??
      (FREEFORM.test(character) && !DISALLOWED.test(character));
    if (!isAllowed) return undefined;
  }
  return prepared === "" ? undefined : prepared;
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
