// Whether a sample of public ports shows a port set of RFC 7597 section 5.1: bits that vary, then the PSID,
// which never does, then bits that vary again.
import { NO_PSID, PORT_BITS, portCount, psidOfPort } from "../../map/port_set.ts";
import type { PortSetGuess } from "./report.ts";

/** A NAT that counts upwards from a few starting points has constant bits too, but only in those few blocks. */
const FEWEST_BLOCKS = 6;
/** Bits of coincidence: 20 is one chance in a million for each place that the PSID could have. */
const [ENOUGH_EVIDENCE, STRONG_EVIDENCE] = [20, 40];
const FEWEST_FOR_A_BLOCK = 12;
/** Ranges as wide as the usual ephemeral ones are no sign of sharing. */
const LONGEST_BLOCK_BITS = 12;

/** The bits in which the ports do not all agree. */
function varyingBits(ports: readonly number[]): number {
  return ports.reduce((bits, port) => bits | (port ^ ports[0]), 0);
}

/** Whether a larger sample could show a port set. The top bit is constant in many ordinary ranges. */
export function mayBePortSet(ports: readonly number[]): boolean {
  return (varyingBits(ports) & 0x7fff) !== 0x7fff;
}

/** `ports` are in the order they were handed out. */
export function inferPortSet(sample: readonly number[]): PortSetGuess | null {
  const ports = [...new Set(sample)];
  const pattern = varyingBits(ports).toString(2).padStart(PORT_BITS, "0");
  const runs = [...pattern.matchAll(/(?<=1)0+/g)].map((run) => ({
    offset: run.index,
    psidLength: run[0].length,
  }));
  const [layout] = runs.sort((one, other) => other.psidLength - one.psidLength);
  return (layout && spreadSet(ports, layout.offset, layout.psidLength)) ?? singleBlock(ports, pattern);
}

function spreadSet(ports: readonly number[], offset: number, psidLength: number): PortSetGuess | null {
  const blocks = new Set(ports.map((port) => port >>> (PORT_BITS - offset))).size;
  const evidence = psidLength * (blocks - 1);
  if (blocks < FEWEST_BLOCKS || evidence < ENOUGH_EVIDENCE) return null;
  // Constant last bits are also what a NAT shows that keeps parity or counts in steps.
  if (offset + psidLength === PORT_BITS) {
    return psidLength < 4 || isCounting(ports) ? null : guess(ports, offset, psidLength, "low");
  }
  return guess(ports, offset, psidLength, evidence >= STRONG_EVIDENCE ? "high" : "medium");
}

/** Ports drawn at random from one aligned block: lw4o6, or a MAP router that fills its first range first. */
function singleBlock(ports: readonly number[], pattern: string): PortSetGuess | null {
  const blockBits = PORT_BITS - pattern.indexOf("1");
  const span = Math.max(...ports) - Math.min(...ports) + 1;
  if (ports.length < FEWEST_FOR_A_BLOCK || blockBits > LONGEST_BLOCK_BITS) return null;
  if (span < 0.8 * 2 ** blockBits || isCounting(ports)) return null;
  // The two offsets in use, each known by where its first range lies.
  const offset = blockBits > 6 ? 0 : [6, 4].find((bits) => ports[0] >>> (PORT_BITS - bits) === 1) ?? 0;
  return guess(ports, offset, PORT_BITS - offset - blockBits, "low");
}

/** Whether they mostly rise, or mostly fall. A lost request puts one out of order. */
function isCounting(ports: readonly number[]): boolean {
  const rises = ports.filter((port, at) => port > ports[at - 1]).length / (ports.length - 1);
  return Math.abs(rises - 0.5) > 0.2;
}

function guess(
  ports: readonly number[],
  offset: number,
  psidLength: number,
  confidence: PortSetGuess["confidence"],
): PortSetGuess | null {
  const layout = { offset, psidLength };
  if (ports.some((port) => psidOfPort(layout, port) === NO_PSID)) return null;
  return { confidence, ...layout, psid: psidOfPort(layout, ports[0]), portCount: portCount(layout) };
}
