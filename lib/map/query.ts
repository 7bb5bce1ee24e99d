// What the calculators share: how a question is written, and how an answer is put together.
import { invalidInput, NatkitError } from "../base/errors.ts";
import { parseDecimal, quote } from "../base/text.ts";
import { type Ipv4, ipv6ToWords, parseIpv4, parseIpv6 } from "../ip/address.ts";
import { parseIpv6Prefix } from "../ip/prefix.ts";
import { PORTS } from "./port_set.ts";

export interface Ipv4Query {
  readonly family: 4;
  readonly address: Ipv4;
  readonly port: number | undefined;
}

export interface Ipv6Query {
  readonly family: 6;
  readonly address: Int32Array;
  /** Undefined for an address. */
  readonly length: number | undefined;
}

/** Logs and spreadsheets put other things than a colon before the port. */
const ADDRESS_AND_PORT = /^(\d+\.[\d.]+)(?:[:,;\s]\s*(\S*))?$/;

/** Reads `IPV4`, `IPV4:PORT`, an IPv6 address or an IPv6 prefix. */
export function parseQuery(text: string): Ipv4Query | Ipv6Query {
  const parts = ADDRESS_AND_PORT.exec(text);
  if (parts) {
    const port = parts[2] === undefined ? undefined : parsePort(parts[2]);
    return { family: 4, address: parseIpv4(parts[1]), port };
  }
  if (!text.includes(":")) {
    throw invalidInput(
      `${quote(text)} is not an address, an address and port, or an IPv6 prefix`,
      "Write a query such as 192.0.2.18:1232 or 2001:db8:12:3400::/56.",
    );
  }
  if (!text.includes("/")) return { family: 6, address: ipv6ToWords(parseIpv6(text)), length: undefined };
  const { address, length } = parseIpv6Prefix(text);
  return { family: 6, address: ipv6ToWords(address), length };
}

function parsePort(text: string): number {
  const port = parseDecimal(text, 0, PORTS - 1);
  if (port !== undefined) return port;
  throw invalidInput(`${quote(text)} is not a port`, "Write a number from 0 to 65535 after the address.");
}

/** A question that is well formed, and that the rules do not answer. */
export function noAnswer(message: string, remedy: string): NatkitError {
  return new NatkitError("not-found", message, remedy);
}

/** What every answer has. */
export interface Answer {
  /** The question, as it was asked. */
  readonly query: string;
  /** Why the answer, though it follows from the rules, would not work on a network. Usually absent. */
  readonly warning?: string;
}

/** A calculator's finding, before anything is written as text. */
export interface Finding {
  readonly warning?: string;
}

/** How to get each value of an answer from a finding, so that one value can be had without the others. */
export type Fields<Found, Full extends Answer> = {
  readonly [Key in Exclude<keyof Full, keyof Answer>]: (found: Found) => Full[Key];
};

export function answerOf<Found extends Finding, Full extends Answer>(
  query: string,
  found: Found,
  fields: Fields<Found, Full>,
): Full {
  const answer: Record<string, unknown> = { query };
  for (const key in fields) answer[key] = fields[key as keyof typeof fields](found);
  if (found.warning !== undefined) answer.warning = found.warning;
  return answer as Full;
}
