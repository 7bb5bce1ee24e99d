// As much of a UPnP control point as finds the router and asks its outside address.
import { Buffer } from "node:buffer";
import { connect } from "node:net";
import type { XMLParser } from "fast-xml-parser";
import { SSDP_GROUP } from "../../igd/ssdp.ts";
import { formatMessage, type Headers, XML_TYPE } from "../../igd/wire/http.ts";
import { element } from "../../igd/wire/xml.ts";
import { formatIpv4, type Ipv4, tryParseIpv4 } from "../../ip/address.ts";
import { formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";

/** A router of version 2 answers a search for version 1 too. */
const DEVICE = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
const CONNECTION = /^urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:\d$/;
const MOST_BYTES = 65536;

/** Repeats `send` until the signal, or until the caller's time is up. */
type Pace = (send: () => void, signal: AbortSignal) => Promise<void>;

/** The address of the router's description. An answer from, or pointing at, any other host does not count. */
export async function searchUpnp(local: Ipv4, router: Ipv4, pace: Pace): Promise<URL | undefined> {
  const socket = await bindUdp({ address: local, port: 0 }).catch(() => undefined);
  if (!socket) return undefined;
  const found = new AbortController();
  let location: URL | undefined;
  socket.on("message", (bytes, sender) => {
    const text = bytes.toString("latin1");
    const url = URL.parse(/^location:[ \t]*(\S+)/im.exec(text)?.[1] ?? "");
    const isRouters = sender.address === formatIpv4(router) && url?.hostname === sender.address;
    if (!isRouters || !/^st:.*InternetGatewayDevice/im.test(text)) return;
    location = url;
    found.abort();
  });
  await pace(() => {
    // Older routers hear only the group, and may delay the answer to it.
    for (const to of [{ address: router, port: SSDP_GROUP.port }, SSDP_GROUP]) {
      const headers = { HOST: formatEndpoint(to), MAN: '"ssdp:discover"', MX: 1, ST: DEVICE };
      const search = Buffer.from(formatMessage("M-SEARCH * HTTP/1.1", headers));
      sendUdp(socket, search, formatAddress(to.address), to.port, () => {});
    }
  }, found.signal);
  socket.close();
  return location;
}

export async function askExternalAddress(location: URL, waitMs: number): Promise<Ipv4 | undefined> {
  const { XMLParser } = await import("fast-xml-parser");
  const { envelope } = await import("../../igd/wire/soap.ts");
  const parser = new XMLParser({
    removeNSPrefix: true,
    parseTagValue: false,
    processEntities: false,
    maxNestedTags: 20,
  });
  const signal = AbortSignal.timeout(waitMs);
  const description = await exchange("GET", location, {}, "", signal);
  for (const service of elementsNamed(parser, "service", description)) {
    const { serviceType, controlURL } = Object(service);
    if (typeof serviceType !== "string" || typeof controlURL !== "string") continue;
    const control = URL.parse(controlURL, location.href);
    if (!CONNECTION.test(serviceType) || control?.hostname !== location.hostname) continue;
    const call = envelope(element(`u:GetExternalIPAddress xmlns:u="${serviceType}"`));
    const headers = {
      "Content-Type": XML_TYPE,
      "Content-Length": call.length,
      SOAPAction: `"${serviceType}#GetExternalIPAddress"`,
    };
    const answer = await exchange("POST", control, headers, call, signal);
    const [text] = elementsNamed(parser, "NewExternalIPAddress", answer);
    const address = typeof text === "string" && tryParseIpv4(text);
    if (address) return address;
  }
}

/** The response's body, or nothing. It is not `fetch`, which would follow a proxy setting off the link. */
function exchange(
  method: string,
  url: URL,
  headers: Headers,
  body: string,
  signal: AbortSignal,
): Promise<string> {
  if (signal.aborted || url.protocol !== "http:") return Promise.resolve("");
  return new Promise((resolve) => {
    let text = "";
    const socket = connect({ host: url.hostname, port: Number(url.port || 80) }).setEncoding("latin1");
    const end = (): void => {
      signal.removeEventListener("abort", end);
      socket.destroy();
      resolve(/\r?\n\r?\n(.*)/s.exec(text)?.[1] ?? "");
    };
    signal.addEventListener("abort", end);
    socket.on("error", end).on("close", end).on(
      "data",
      (more) => (text += more).length > MOST_BYTES && end(),
    );
    // HTTP/1.0, so that the answer is not chunked and ends with the connection.
    socket.write(
      formatMessage(`${method} ${url.pathname}${url.search} HTTP/1.0`, { Host: url.host, ...headers }, body),
    );
  });
}

function elementsNamed(parser: XMLParser, name: string, xml: string): unknown[] {
  const within = (node: unknown): unknown[] =>
    typeof node === "object" && node !== null
      ? Object.entries(node).flatMap(([key, child]) => key === name ? child : within(child))
      : [];
  try {
    return within(parser.parse(xml));
  } catch {
    return [];
  }
}
