import { invalidInput, locate } from "../../base/errors.ts";
import { readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { parseServerUri, protocolOf, type ServerUri } from "../client/uri.ts";

/** Public servers of four operators: two that are near most people, and two that have RFC 5780. */
export const DEFAULT_SERVERS: readonly string[] = [
  "stun.cloudflare.com:3478",
  "stun.l.google.com:19302",
  "stun.hot-chilli.net:3478",
  "stun.voipgate.com:3478",
];

export const DEFAULT_PROBE_TIMEOUT_SECONDS = 2;
export const DEFAULT_LONGEST_LIFETIME_SECONDS = 600;

/** All are asked at once, and each takes one of the NAT's ports. */
const MOST_SERVERS = 16;

export function parseProbeServer(text: string): ServerUri {
  const uri = parseServerUri(text, "stun");
  if (protocolOf(uri) !== "dtls") return uri;
  throw invalidInput(
    `${quote(text)} asks for DTLS, which the probe does not speak`,
    "Leave out ?transport=udp.",
  );
}

export function checkServerCount(servers: readonly ServerUri[]): readonly ServerUri[] {
  if (servers.length > 0 && servers.length <= MOST_SERVERS) return servers;
  throw invalidInput(`there are ${servers.length} servers`, `Name from 1 to ${MOST_SERVERS}.`);
}

/** Servers parted by spaces, commas or semicolons, and quoted or not. */
export function parseServerList(text: string): ServerUri[] {
  return text.split(/[\s,;"']+/).filter((word) => word !== "").map(parseProbeServer);
}

/** A file of such lists, in which `#` starts a comment. */
export function readServerFile(path: string): readonly ServerUri[] {
  return parseServerFile(readTextFile(path, 1), path);
}

export function parseServerFile(text: string, path: string): readonly ServerUri[] {
  const servers = text.split("\n")
    .flatMap((line, at) => locate(`${path} line ${at + 1}`, () => parseServerList(line.replace(/#.*/s, ""))));
  return locate(path, () => checkServerCount(servers));
}
