// The options of every mode that translates ports.
import { log } from "../../lib/service/log.ts";
import type { LoggedBinding } from "../../lib/xlat/napt/keeper.ts";
import {
  DEFAULT_LIMITS,
  FILTERINGS,
  formatStaticBinding,
  LONGEST_TIMEOUT,
  type NaptLimits,
  parseStaticBinding,
  type StaticBinding,
} from "../../lib/xlat/napt/policy.ts";
import { printJson } from "../framework/output.ts";
import { defaulted, flagName, type Resolved, type Setting, toggle } from "../framework/settings.ts";
import { choice, integer, type ValueType } from "../framework/value_types.ts";

/** Offsets into a table are 31-bit, and its sessions take 64 bytes each. */
const MOST_SESSIONS = 30_000_000;
/** RFC 6146 section 4, which takes them from RFC 4787, 5382 and 5508. */
const SHORTEST_STANDARD = {
  udpTimeout: 120,
  tcpEstablishedTimeout: 7200,
  tcpTransitoryTimeout: 240,
  icmpTimeout: 60,
} as const;

const timeout = (fallback: number, of: string): Setting<number> =>
  defaulted(integer(1, LONGEST_TIMEOUT, "SECONDS"), fallback, `how long ${of} lasts without a packet`);

export const NAPT_SETTINGS = {
  filtering: defaulted(
    choice(...FILTERINGS),
    DEFAULT_LIMITS.filtering,
    "who may send to a port that a host has opened",
  ),
  udpTimeout: timeout(DEFAULT_LIMITS.udpTimeout, "a UDP session"),
  tcpEstablishedTimeout: timeout(DEFAULT_LIMITS.tcpEstablishedTimeout, "an open TCP connection"),
  tcpTransitoryTimeout: timeout(DEFAULT_LIMITS.tcpTransitoryTimeout, "an opening or closed TCP connection"),
  icmpTimeout: timeout(DEFAULT_LIMITS.icmpTimeout, "a ping session"),
  maxSessions: defaulted(integer(1, MOST_SESSIONS), DEFAULT_LIMITS.maxSessions, "the most sessions in all"),
  maxSessionsPerHost: defaulted(
    integer(1, MOST_SESSIONS),
    DEFAULT_LIMITS.maxSessionsPerHost,
    "the most sessions of one host",
  ),
  logBindings: toggle("log each binding as it is made and ended"),
};

export function staticBinding(insideFamily: 4 | 6): ValueType<StaticBinding> {
  return {
    placeholder: `PROTOCOL,${insideFamily === 6 ? "[V6]" : "INSIDE"}:PORT,V4:PORT`,
    parse: (text) => parseStaticBinding(text, insideFamily),
    format: formatStaticBinding,
  };
}

export function naptLimits(
  { values, origin }: Resolved<typeof NAPT_SETTINGS>,
  isCapture: boolean,
): NaptLimits {
  for (const [key, shortest] of Object.entries(SHORTEST_STANDARD)) {
    if (values[key as keyof typeof SHORTEST_STANDARD] >= shortest) continue;
    log.warn`${flagName(key)} is under the ${shortest} seconds that RFC 6146 asks for; idle flows may break`;
  }
  if (isCapture && values.logBindings) {
    log.warn`${origin("logBindings")} has no effect on a capture; try --explain`;
  }
  const { filtering, udpTimeout, tcpEstablishedTimeout, tcpTransitoryTimeout, icmpTimeout } = values;
  const { maxSessions, maxSessionsPerHost } = values;
  const logBindings = values.logBindings && !isCapture;
  return {
    filtering,
    udpTimeout,
    tcpEstablishedTimeout,
    tcpTransitoryTimeout,
    icmpTimeout,
    maxSessions,
    maxSessionsPerHost,
    logBindings,
  };
}

/** With `--json`, bindings are results and go to stdout. Otherwise they go to the log. */
export function bindingLogger(json: boolean): (binding: LoggedBinding) => void {
  if (json) return printJson;
  return ({ event, time, protocol, inside, outside, remote }) =>
    log.info`${event} ${time} ${protocol} ${inside} as ${outside}${remote ? ` toward ${remote}` : ""}`;
}
