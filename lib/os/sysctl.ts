// Network settings of the caller's namespace. A key is a path under /proc/sys/net, since device names
// may hold dots.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";

const ROOT = "/proc/sys/net";

/** Undefined where this kernel has no such setting. */
export function readSysctl(key: string): string | undefined {
  return existsSync(`${ROOT}/${key}`) ? readFileSync(`${ROOT}/${key}`, "utf8").trim() : undefined;
}

/** Writes only a value that differs, so a host already set up needs no writable /proc/sys. */
export function ensureSysctl(key: string, value: string): void {
  if (readSysctl(key) !== value) writeFileSync(`${ROOT}/${key}`, value, { flag: "r+" });
}

/** The key prefix of every device's settings in one family, and of the defaults for new devices. */
export function deviceSections(family: "ipv4" | "ipv6"): string[] {
  const devices = readdirSync(`${ROOT}/${family}/conf`).filter((name) =>
    name !== "all" && name !== "default"
  );
  return ["default", ...devices].map((name) => `${family}/conf/${name}`);
}

/** The key as sysctl(8) spells it. */
export function sysctlName(key: string): string {
  return `net.${key.replace(/[./]/g, (separator) => separator === "/" ? "." : "/")}`;
}
