export const XML_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\r\n';

export type Fields = Readonly<Record<string, string | number>>;

const ENTITIES: Readonly<Record<string, string>> = { lt: "<", gt: ">", amp: "&", quot: '"', apos: "'" };
const ESCAPES: Readonly<Record<string, string>> = { "<": "&lt;", ">": "&gt;", "&": "&amp;", "\r": "&#13;" };
/** What XML 1.0 section 2.2 cannot carry, even as a reference. */
const NOT_XML = /[^\t\n\r -\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/gu;

export function escapeText(text: string): string {
  return text.replace(NOT_XML, "\ufffd").replace(/[<>&\r]/g, (character) => ESCAPES[character]);
}

/** Expands the five predefined entities and numeric references, once. Any other `&` is text. */
export function unescapeText(raw: string): string {
  const pattern = /<!\[CDATA\[(.*?)\]\]>|&(lt|gt|amp|quot|apos);|&#(\d{1,7}|x[\da-fA-F]{1,6});/gs;
  return raw.replace(pattern, (_, literal?: string, name?: string, number?: string) => {
    if (number === undefined) return literal ?? ENTITIES[name ?? ""];
    const code = Number(`0${number}`);
    return code > 0x10ffff ? "\ufffd" : String.fromCodePoint(code);
  }).replace(NOT_XML, "\ufffd");
}

/** An element around markup. `tag` may have attributes after the name. */
export function element(tag: string, ...markup: readonly string[]): string {
  return `<${tag}>${markup.join("")}</${tag.split(" ", 1)[0]}>`;
}

/** An element of text for each field. */
export function textElements(fields: Fields): string {
  return Object.entries(fields).map(([name, value]) => element(name, escapeText(String(value)))).join("");
}
