import { tryUsernameCaseMapped } from "../../base/precis.ts";

/** The form in which ID indicators are compared (RFC 7652 section 5.11), or undefined if the text is none. */
export const normalizeRealm = tryUsernameCaseMapped;
