import { messageOf, NatkitError } from "../base/errors.ts";
import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import { AF_UNIX, SOCK_DGRAM } from "./socket_constants.ts";

const LOG_DAEMON = 3 << 3;
const LOG_PID = 1;
const JOURNAL = "/run/systemd/journal/socket";

/** The C library keeps a pointer to this. */
let identity: Uint8Array | undefined;

/** Writes to the system log, with a severity of RFC 5424 section 6.2.1. The first call sets the name. */
export function syslog(severity: number, text: string, name = "natkit"): void {
  const system = libc("syslog");
  if (identity === undefined) {
    system.openlog(identity = new Uint8Array(cString(name).buffer), LOG_PID, LOG_DAEMON);
  }
  system.syslog(severity, cString("%s"), cString(text));
}

/** Connects to systemd's journal, and returns a writer of single lines in its native protocol. */
export function openJournal(name: string): (severity: number, line: string) => void {
  const system = libc("the journal");
  const socket = checked(system.socket(AF_UNIX, SOCK_DGRAM | O_CLOEXEC | O_NONBLOCK, 0));
  const address = Uint8Array.of(AF_UNIX, 0, ...cString(JOURNAL));
  try {
    checked(system.connect(socket, address, address.length));
  } catch (cause) {
    system.close(socket);
    const message = `cannot reach the journal at ${JOURNAL}: ${messageOf(cause)}`;
    throw new NatkitError("not-found", message, "Use --syslog or --stdout instead.", { cause });
  }
  return (severity, line) => {
    const entry = new TextEncoder().encode(
      `PRIORITY=${severity}\nSYSLOG_IDENTIFIER=${name}\nMESSAGE=${line}\n`,
    );
    system.send(socket, entry, entry.length, 0);
  };
}
