const IDENTIFIER = /^[!-~\p{Ll}\p{Lu}\p{Lo}\p{Lm}\p{Nd}\p{Mn}\p{Mc}]+$/u;

/**
 * The form in which ID indicators are compared (RFC 7652 section 5.11), or undefined if the text is none. It follows
 * UsernameCaseMapped, without the rules for single characters and for right-to-left text.
 */
export function normalizeRealm(text: string): string | undefined {
  const mapped = text.replace(/[\uff01-\uffee]/g, (wide) => wide.normalize("NFKC")).toLowerCase().normalize(
    "NFC",
  );
  return IDENTIFIER.test(mapped) && mapped === mapped.normalize("NFKC") ? mapped : undefined;
}
