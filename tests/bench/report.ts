import { readFileSync } from "node:fs";

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export function printTable(header, rows) {
  const line = (cells) => `| ${cells.join(" | ")} |`;
  console.log([header, header.map(() => "---"), ...rows].map(line).join("\n") + "\n");
}

export const verdict = (isMet) => isMet ? "met" : "MISSED";

/** Resident memory in MB, now (`VmRSS`) or at its peak (`VmHWM`). */
export function residentMb(pid, field = "VmRSS") {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) *
    1024 / 1e6;
}

export function cpuSeconds(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(" ").slice(13, 15).map(Number);
  return (user + system) / 100;
}
