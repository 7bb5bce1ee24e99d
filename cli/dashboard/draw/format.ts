const PREFIXES = ["", "k", "M", "G", "T", "P"];

/** Three significant digits, and the SI prefix that goes with them. */
function scale(value: number): [digits: string, prefix: string] {
  let step = 0;
  for (; value >= 999.5 && step < PREFIXES.length - 1; step++) value /= 1000;
  if (step === 0) return [String(Number(value.toFixed(value < 10 ? 1 : 0))), ""];
  return [value.toPrecision(3), PREFIXES[step]];
}

/** As in `94.2 Mbit/s`. */
export function measure(value: number, unit: string): string {
  const [digits, prefix] = scale(value);
  return `${digits} ${prefix}${unit}`;
}

/** As in `8.10k`. */
export function brief(value: number): string {
  return scale(value).join("");
}

export function grouped(value: number): string {
  return String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ",");
}

export function counted(value: unknown, noun: string): string {
  return `${grouped(Number(value ?? 0))} ${noun}${value === 1 ? "" : "s"}`;
}

export function percent(share: number): string {
  if (share > 0 && share < 0.005) return "<1%";
  return share < 1 && share >= 0.995 ? ">99%" : `${Math.round(share * 100)}%`;
}

const twoDigits = (value: number): string => String(Math.floor(value)).padStart(2, "0");

export function countdown(seconds: number): string {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  return `${hours > 0 ? `${hours}:${twoDigits(minutes)}` : minutes}:${twoDigits(seconds % 60)}`;
}

/** To the minute, so that an idle screen stays as it is. */
export function age(seconds: number): string {
  const [days, hours, minutes] = [seconds / 86400, seconds / 3600 % 24, seconds / 60 % 60].map(Math.floor);
  if (days > 0) return `${days}d ${hours}h`;
  return hours > 0 ? `${hours}h ${minutes}m` : `${minutes || "<1"}m`;
}

/** In the local time zone. */
export function timeOfDay(epochMs: number): string {
  const date = new Date(epochMs);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(twoDigits).join(":");
}

/** Any value of a status or a table. */
export function plain(value: unknown): string {
  if (value === null || value === undefined) return "-";
  if (Array.isArray(value)) return value.map(plain).join(", ") || "-";
  if (typeof value === "boolean") return value ? "yes" : "no";
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}
