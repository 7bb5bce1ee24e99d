// The control socket's protocol: the client sends one line of JSON, and the service answers with one.

export const PROTOCOL_VERSION = 1;
export const SOCKET_SUFFIX = ".sock";
export const CONTROL_TIMEOUT_MS = 10_000;

export const STATUS_REQUEST: string = `${JSON.stringify({ version: PROTOCOL_VERSION, command: "status" })}\n`;

/** What every service reports. Each kind adds keys of its own. */
export interface ServiceStatus {
  readonly kind: string;
  readonly name: string;
  readonly pid: number;
  readonly uptimeSeconds: number;
  readonly counters: Readonly<Record<string, number>>;
  readonly [detail: string]: unknown;
}

export interface StatusReply {
  readonly status: ServiceStatus;
  /** A line of explanation for each counter. */
  readonly descriptions: Readonly<Record<string, string>>;
}
