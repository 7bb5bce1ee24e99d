// As much HTTP as UPnP uses, over TCP and in SSDP datagrams. Some clients depend on the letter case of the
// headers they are sent, and `node:http` does not keep it on every runtime.
import { Buffer } from "node:buffer";
import { parseDecimal } from "../../base/text.ts";

const LONGEST_HEAD = 4096;
export const LONGEST_BODY = 8192;

export interface Head {
  readonly method: string;
  readonly target: string;
  /** By lower-case name. The values of a repeated header are joined with commas. */
  readonly headers: ReadonlyMap<string, string>;
}

export interface HttpRequest extends Head {
  readonly body: Uint8Array;
}

export type Headers = Readonly<Record<string, string | number>>;

const REASONS = {
  200: "OK",
  400: "Bad Request",
  403: "Forbidden",
  404: "Not Found",
  405: "Method Not Allowed",
  412: "Precondition Failed",
  413: "Content Too Large",
  500: "Internal Server Error",
  503: "Service Unavailable",
} as const;

export interface HttpResponse {
  readonly status: keyof typeof REASONS;
  readonly headers?: Headers;
  readonly xml?: string;
}

export type Reading =
  | { readonly state: "whole"; readonly request: HttpRequest }
  | { readonly state: "partial"; readonly head?: Head }
  | { readonly state: "malformed" | "too-large" };

export const XML_TYPE = 'text/xml; charset="utf-8"';
export const PRODUCT = "Linux UPnP/1.1 natkit/1";

/** Parses a request line and its headers. Lines may end with a bare line feed. */
export function parseHead(text: string): Head | undefined {
  const [first, ...lines] = text.trim().split(/\r?\n/);
  const start = /^([A-Za-z-]+) +(\S+) +HTTP\/1\.\d *$/.exec(first);
  if (start === null) return undefined;
  const headers = new Map<string, string>();
  for (const line of lines) {
    const colon = line.indexOf(":");
    if (colon < 1) continue;
    const [name, value] = [line.slice(0, colon).trim().toLowerCase(), line.slice(colon + 1).trim()];
    headers.set(name, headers.has(name) ? `${headers.get(name)}, ${value}` : value);
  }
  return { method: start[1].toUpperCase(), target: start[2], headers };
}

/** Reads a request from all that a connection has sent so far, which has one character for each byte. */
export function readRequest(text: string): Reading {
  const gap = /\r?\n\r?\n/.exec(text);
  if ((gap?.index ?? text.length) > LONGEST_HEAD) return { state: "too-large" };
  if (gap === null) return { state: "partial" };
  const head = parseHead(text.slice(0, gap.index));
  if (head === undefined) return { state: "malformed" };
  const rest = text.slice(gap.index + gap[0].length);

  const coding = head.headers.get("transfer-encoding");
  if (coding !== undefined) {
    return coding.toLowerCase() === "chunked" ? readChunks(head, rest) : { state: "malformed" };
  }
  const length = parseDecimal(head.headers.get("content-length") ?? "0", 0, Infinity);
  if (length === undefined) return { state: "malformed" };
  if (length > LONGEST_BODY) return { state: "too-large" };
  return rest.length < length ? { state: "partial", head } : whole(head, rest.slice(0, length));
}

function readChunks(head: Head, text: string): Reading {
  if (text.length > LONGEST_BODY) return { state: "too-large" };
  const sizeLine = /(?:\r?\n)?([\da-f]{1,8})(?:[; \t][^\n]*)?\r?\n/iy;
  let body = "";
  for (let at = 0; text.includes("\n", at + 2); sizeLine.lastIndex = at) {
    const line = sizeLine.exec(text);
    if (line === null) return { state: "malformed" };
    const size = parseInt(line[1], 16);
    if (size === 0) return whole(head, body);
    at = sizeLine.lastIndex + size;
    body += text.slice(sizeLine.lastIndex, at);
  }
  return { state: "partial", head };
}

function whole(head: Head, body: string): Reading {
  return { state: "whole", request: { ...head, body: Buffer.from(body, "latin1") } };
}

export function formatMessage(firstLine: string, headers: Headers, body = ""): string {
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}`.trimEnd());
  return [firstLine, ...lines, "", body].join("\r\n");
}

/** `method` is the request's: the answer to HEAD has no body. */
export function formatResponse(
  { status, headers, xml = "" }: HttpResponse,
  date: Date,
  method?: string,
): string {
  return formatMessage(`HTTP/1.1 ${status} ${REASONS[status]}`, {
    ...xml === "" ? {} : { "Content-Type": XML_TYPE },
    "Content-Length": Buffer.byteLength(xml),
    Connection: "close",
    Date: date.toUTCString(),
    Server: PRODUCT,
    ...headers,
  }, method === "HEAD" ? "" : xml);
}
