// Who the client is, from one run to the next (RFC 8415 sections 11 and 12).
import { existsSync, linkSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { crc32 } from "node:zlib";
import { invalidInput, NatkitError, systemCode } from "../../base/errors.ts";
import { fileError, readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { openStateDirectory } from "../../service/directories.ts";
import { parsePastedHex } from "../hex.ts";
import { Fault } from "../options.ts";
import { CLIENT_ID, randomDuid } from "../wire/v6_options.ts";
import type { Identity } from "./context.ts";

const FILE_NAME = "dhcp-client.json";
const VERSION = 1;

export function parseDuid(text: string): Uint8Array {
  const duid = CLIENT_ID.parse(parsePastedHex(text));
  if (!(duid instanceof Fault)) return duid;
  throw invalidInput(
    `${quote(text)} is not a DUID: ${duid.detail}`,
    "Write one such as 00:03:00:01:02:00:5e:00:53:01.",
  );
}

/** The IAID comes from the link's name, which outlasts its index and its card. */
export function identityOn(link: string, duid: Uint8Array = storedDuid()): Identity {
  return { duid, iaid: crc32(link) };
}

/** Makes the file on first use. One that cannot be read is left alone, since a new DUID means a new prefix. */
export function storedDuid(directory: string = openStateDirectory()): Uint8Array {
  const path = join(directory, FILE_NAME);
  if (!existsSync(path)) create(path);
  const text = readTextFile(path, 1);
  let problem = "it is damaged";
  try {
    const { version, duid } = JSON.parse(text);
    if (version === VERSION) return parseDuid(duid);
    if (Number.isInteger(version)) {
      problem = `its format is version ${version}, and this natkit reads ${VERSION}`;
    }
  } catch {
    // Reported below.
  }
  const remedy = "Restore it, pass --duid, or remove it to become a new client.";
  throw new NatkitError("failed", `cannot read the DUID in ${quote(path)}: ${problem}`, remedy);
}

/** A link is whole or absent, and the first of two clients to make it wins. */
function create(path: string): void {
  const draft = `${path}.${process.pid}`;
  try {
    const text = `${JSON.stringify({ version: VERSION, duid: randomDuid().toHex() })}\n`;
    writeFileSync(draft, text, { mode: 0o600, flush: true });
    linkSync(draft, path);
  } catch (cause) {
    if (systemCode(cause) !== "EEXIST") throw fileError("failed", "store the DUID in", path, cause);
  } finally {
    rmSync(draft, { force: true });
  }
}
