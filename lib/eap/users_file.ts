import { invalidInput } from "../base/errors.ts";
import { readTextFile } from "../base/files.ts";
import { printable, quote } from "../base/text.ts";

const MOST_MEBIBYTES = 16;

/**
 * Reads lines of NAME:PASSWORD into passwords by name. Blank lines, lines that begin with `#`, and space around
 * a name or a password are ignored. No error quotes a line, as a faulty one may be a password.
 */
export function readUsersFile(path: string): Map<string, string> {
  return parseUsers(readTextFile(path, MOST_MEBIBYTES), path);
}

export function parseUsers(text: string, path: string): Map<string, string> {
  const passwords = new Map<string, string>();
  text.split("\n").map((line) => line.trim()).forEach((line, index) => {
    if (line === "" || line.startsWith("#")) return;
    const origin = `${printable(path)}:${index + 1}`;
    if (line.includes("\ufffd")) {
      throw invalidInput(`${origin}: the line is not UTF-8`, "Save the file as UTF-8.");
    }
    const colon = line.indexOf(":");
    const [name, password] = [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
    if (colon < 1 || password === "") {
      throw invalidInput(
        `${origin}: the name or the password is missing`,
        "Write each user as NAME:PASSWORD.",
      );
    }
    if (passwords.has(name)) {
      throw invalidInput(`${origin}: an earlier line has the same name`, "Keep one line for each user.");
    }
    passwords.set(name, password);
  });
  if (passwords.size > 0) return passwords;
  throw invalidInput(`${quote(path)} holds no users`, "Write each user on a line, as NAME:PASSWORD.");
}
