import { cString } from "./ffi.ts";
import { libc } from "./libc.ts";

const LOG_DAEMON = 3 << 3;
const LOG_PID = 1;

/** The C library keeps a pointer to this. */
let identity: Uint8Array | undefined;

/** Writes to the system log, with a severity of RFC 5424 section 6.2.1. */
export function syslog(severity: number, text: string): void {
  const system = libc("syslog");
  if (identity === undefined) {
    system.openlog(identity = new Uint8Array(cString("natkit").buffer), LOG_PID, LOG_DAEMON);
  }
  system.syslog(severity, cString("%s"), cString(text));
}
