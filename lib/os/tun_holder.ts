// The process behind a TUN device, from /proc.
import { readdirSync, readFileSync, readlinkSync } from "node:fs";

export interface Holder {
  readonly pid: number;
  readonly directory: string;
  readonly command: readonly string[];
}

/** Undefined unless this process has the device open: a number from another PID namespace means nothing here. */
export function readHolder(pid: number, device: string): Holder | undefined {
  const read = (name: string): string => {
    try {
      return readFileSync(`/proc/${pid}/${name}`, "utf8");
    } catch {
      // Descriptors come and go.
      return "";
    }
  };
  try {
    if (
      !readdirSync(`/proc/${pid}/fdinfo`).some((name) => read(`fdinfo/${name}`).includes(`iff:\t${device}\n`))
    ) {
      return undefined;
    }
    return {
      pid,
      directory: readlinkSync(`/proc/${pid}/cwd`),
      command: read("cmdline").split("\0").slice(0, -1),
    };
  } catch {
    return undefined;
  }
}
