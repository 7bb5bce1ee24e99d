// UPnP Device Architecture 1.1, section 3.2.
import { XMLParser } from "fast-xml-parser";
import { decodeText } from "../../base/text.ts";
import { element, textElements, unescapeText, XML_DECLARATION } from "./xml.ts";

export interface Call {
  /** The service type as the client wrote it, which the answer repeats. */
  readonly serviceType: string;
  readonly action: string;
  /** By lower-case name. */
  readonly args: ReadonlyMap<string, string>;
}

export const CONTROL_NAMESPACE = "urn:schemas-upnp-org:control-1-0";

const ENVELOPE = 's:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" ' +
  's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"';

const parser = new XMLParser({
  removeNSPrefix: true,
  parseTagValue: false,
  processEntities: false,
  maxNestedTags: 8,
  // Arguments are taken as written, because miniupnpc sends a description's `<` and `&` unescaped.
  stopNodes: ["*.*.*.*"],
});

/** The call that a SOAPACTION header and a body make, or undefined if they make none or there is a DTD. */
export function parseCall(soapAction: string, body: Uint8Array): Call | undefined {
  const [, serviceType, action] = /^["']?(urn:[\w:.-]+)#(\w+)["']?$/.exec(soapAction) ?? [];
  const text = decodeText(body);
  if (action === undefined || /<!(?!--|\[CDATA\[)/.test(text)) return undefined;
  let document: unknown;
  try {
    document = parser.parse(text);
  } catch {
    return undefined;
  }
  const call = ["Envelope", "Body", action].reduce(child, document);
  if (call === undefined || Array.isArray(call)) return undefined;
  const args = new Map<string, string>();
  for (const [name, value] of childrenOf(call)) {
    if (typeof value !== "string") return undefined;
    args.set(name.toLowerCase(), unescapeText(value));
  }
  return { serviceType, action, args };
}

function childrenOf(node: unknown): [string, unknown][] {
  return typeof node === "object" && node !== null ? Object.entries(node) : [];
}

function child(node: unknown, name: string): unknown {
  return childrenOf(node).find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1];
}

export function formatResult({ serviceType, action }: Call, markup: string): string {
  return envelope(element(`u:${action}Response xmlns:u="${serviceType}"`, markup));
}

export function formatFault(errorCode: number, errorDescription: string): string {
  return envelope(element(
    "s:Fault",
    textElements({ faultcode: "s:Client", faultstring: "UPnPError" }),
    element(
      "detail",
      element(`UPnPError xmlns="${CONTROL_NAMESPACE}"`, textElements({ errorCode, errorDescription })),
    ),
  ));
}

export function envelope(markup: string): string {
  return `${XML_DECLARATION}${element(ENVELOPE, element("s:Body", markup))}\r\n`;
}
