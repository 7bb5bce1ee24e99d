// An option as other DHCP servers are configured to send it.
import { invalidInput } from "../../lib/base/errors.ts";
import { OPTION_V4_PORTPARAMS } from "../../lib/dhcp/port_params.ts";

export interface EncodedOption {
  readonly code: number;
  readonly body: Uint8Array;
  /** The body after its code and length. */
  readonly whole: Uint8Array;
}

const DNSMASQ_LONGEST_LINE = 1024;

/** An object with Kea's `option-data`. As raw bytes each rule keeps its own port parameters. */
export function keaOptionData({ code, body }: EncodedOption): string {
  const space = code === OPTION_V4_PORTPARAMS ? "dhcp4" : "dhcp6";
  return JSON.stringify(
    { "option-data": [{ space, code, "csv-format": false, data: body.toHex() }] },
    null,
    2,
  );
}

export function dnsmasqLine({ code, body }: EncodedOption): string {
  const name = code === OPTION_V4_PORTPARAMS ? code : `option6:${code}`;
  const line = `dhcp-option=${name},${body.toHex().replace(/..(?!$)/g, "$&:")}`;
  if (line.length <= DNSMASQ_LONGEST_LINE) return line;
  throw invalidInput(
    `the option needs a line of ${line.length} characters, and dnsmasq reads at most ${DNSMASQ_LONGEST_LINE}`,
    "Send fewer rules, or use --format kea.",
  );
}
